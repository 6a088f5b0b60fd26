/** What the status page adds to the frame's style. */
export const STATUS_STYLE = `
:root { --good: #00694c }
body { max-width: 88rem }
@media (prefers-color-scheme: dark) { :root { --good: #4fd8ae } }
.good { color: var(--good); font-weight: 600 }
.cards { grid-template-columns: repeat(auto-fit, minmax(min(13rem, 100%), 1fr)); gap: .8rem; margin: .8rem 0 }
.cards > div { padding: .7rem 1rem; border: 1px solid var(--line); border-radius: 8px; background: var(--panel) }
.cards .figure { font-size: 1.75rem; font-weight: 650; line-height: 1.25; font-variant-numeric: tabular-nums }
.cards .note { font-size: 13px }
.row { display: grid; grid-template-columns: 1rem minmax(0, 1fr) 9.5rem 9.5rem 6.2rem 3.8rem 3.8rem 4.4rem 4.6rem; gap: .1rem .6rem;
  align-items: center; padding: .45rem .3rem; font-size: 13.5px; font-variant-numeric: tabular-nums }
.row.head { color: var(--soft); font-weight: 600; border-bottom: 1px solid var(--line) }
.row > :nth-child(n + 4) { text-align: right }
.row.incident { grid-template-columns: 1rem minmax(0, 1fr) 6rem 12rem 9rem 5.5rem }
.choices { margin-right: 1.5rem }
.choices a, .choices strong { display: inline-block; margin-left: .6rem }
summary.row span { min-width: 0; margin: 0 }
summary.row::-webkit-details-marker { display: none }
summary.row::before, .row.head::before { content: ''; width: .45rem; height: .45rem }
summary.row::before { border: solid var(--soft); border-width: 0 2px 2px 0; transform: rotate(-45deg) }
details[open] > summary.row::before { transform: rotate(45deg) }
summary.row:hover { background: var(--panel) }
.row code { font: 13px ui-monospace, monospace }
.tag { padding: .05rem .5rem; border: 1px solid var(--line); border-radius: 1rem; font-size: 12.5px; white-space: nowrap }
.tag.changed { border-color: var(--model); color: var(--model) }
summary.row .times { display: grid; grid-template-columns: 1fr 4.2rem; gap: 0 .4rem; align-items: center;
  font-size: 12.5px; line-height: 1.3; text-align: right }
summary.row .bar { min-width: 2px }
.bar { display: block; height: .5rem; border-radius: 2px; background: var(--plain) }
.bar.chosen { background: var(--model) }
.bar.stale { background: var(--bad) }
.track { width: 9rem; margin-left: auto; border-radius: 2px; background: var(--line) }
.inside { padding: 0 .3rem .8rem 2.2rem }
.inside .beside { gap: 0 1rem; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)) }
.inside figure { min-width: 0 }
.inside figure pre { width: max-content; min-width: 100%; margin: 0; color: var(--soft); white-space: pre }
mark { color: var(--ink); background: none; font-weight: 700 }
.words .scroll { position: relative }
.words td { text-align: left }
.words tbody th { font-weight: 400 }
.words thead th { text-align: left }
.words .track { margin-left: 0 }
.unseen, .words caption { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); white-space: nowrap }
@media (max-width: 68rem) {
  body { padding: 1rem }
  .row.head { display: none }
  .row, .row.incident { grid-template-columns: 1rem repeat(3, minmax(0, 1fr)) }
  .row code, .row .choice, .row .times, .row .when { grid-column: 2 / -1 }
  .row > :nth-child(3n + 4) { grid-column: 2 }
  .row.incident > :nth-child(4) { grid-column: 2 / 4 }
  .row > :nth-child(n + 4) { text-align: left }
  .row .unit { position: static; width: auto; height: auto; overflow: visible; clip-path: none; white-space: pre }
  .inside { padding-left: .3rem }
}
`;
