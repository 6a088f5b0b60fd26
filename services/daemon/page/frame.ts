/** The frame of the status page and of reports: one document, with no script and nothing to fetch. */
import type { Content } from './html.js';
import { html, Markup } from './html.js';

export interface Section {
  readonly title: string;
  readonly content: Content;
}

// The colours are from Okabe and Ito's palette for the colour-blind, and never the only sign of anything.
const STYLE = new Markup(`
:root { color-scheme: light dark; --ink: #1b1f24; --soft: #525a65; --paper: #fff; --panel: #f4f6f8; --line: #d3d9e0;
  --plain: #7a838f; --model: #0072b2; --exact: #009e73; --auto: #b0508a; --bad: #a84400; --mark: #fdebd9 }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e7ebf0; --soft: #a9b2be; --paper: #12161b; --panel: #1c222a; --line: #39424e;
    --plain: #8d97a4; --model: #56b4e9; --exact: #2fc79b; --auto: #e39bc4; --bad: #ffb066; --mark: #3d2a14 }
}
* { box-sizing: border-box }
body { margin: 0 auto; padding: 1.5rem; max-width: 76rem; color: var(--ink); background: var(--paper);
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 1.7rem }
h2 { margin: 2rem 0 .5rem; padding-bottom: .2rem; border-bottom: 1px solid var(--line); font-size: 1.25rem }
h3 { margin: 1.2rem 0 .4rem; font-size: 1rem }
p { margin: .4rem 0 }
a { color: var(--model) }
nav { display: flex; flex-wrap: wrap; gap: .3rem 1.2rem }
:focus-visible { outline: 3px solid var(--model); outline-offset: 2px }
.note, dt, caption, thead { color: var(--soft) }
.bad { color: var(--bad); font-weight: 600 }
pre { margin: .5rem 0; padding: .6rem .8rem; border-radius: 6px; background: var(--panel); white-space: pre-wrap;
  font: 13px/1.45 ui-monospace, monospace }
.beside { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: .5rem 2rem }
figure { margin: .3rem 0 }
figcaption, caption { font-weight: 600; text-align: left }
figure svg { display: block; width: 100%; max-width: 42rem; height: auto; overflow: visible }
figure.wide svg { max-width: none }
.scroll { margin: .5rem 0; overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; border-bottom: 1px solid var(--line); text-align: right; white-space: nowrap }
th:first-child { text-align: left }
details { border-bottom: 1px solid var(--line) }
summary { padding: .35rem 0; cursor: pointer }
summary span { display: inline-block; min-width: 11rem; margin-right: .8rem }
.plans { display: grid; grid-template-columns: repeat(auto-fit, minmax(34rem, 1fr)); gap: 1rem 2rem; align-items: start }
.plans table { font-size: 12.5px }
.plans th, .plans td { padding: .15rem .3rem }
.plans tbody th { font-weight: 400; white-space: normal; overflow-wrap: break-word }
.worst { background: var(--mark) }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.2rem }
dd { margin: 0 }
`);

export const CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'";

/** `style` is CSS of this page's own. */
export function page(title: string, lead: Content, sections: readonly Section[], style = ''): string {
  const anchor = (section: Section): string => section.title.toLowerCase().replace(/\W+/g, '-');
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="${CONTENT_POLICY}">
<title>${title}</title>
<style>${STYLE}${new Markup(style)}</style>
</head>
<body>
<header>
<h1>${title}</h1>
<p class="note">${lead}</p>
<nav>${sections.map((section) => html`<a href="#${anchor(section)}">${section.title}</a>`)}</nav>
</header>
<main>
${sections.map((section) => html`<section><h2 id="${anchor(section)}">${section.title}</h2>${section.content}</section>\n`)}
</main>
</body>
</html>
`.text;
}
