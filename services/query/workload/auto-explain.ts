/** Reads the statement out of one of auto_explain's messages, in any of its four formats. */

export interface Explained {
  readonly text: string;
  /** As `$1 = '7', $2 = NULL`. PostgreSQL logs them from version 16 on. */
  readonly values: string;
}

const LEAD = /^duration: [\d.]+ ms {2}plan:\s*/;
/** In the text format, nothing marks the end of the statement but the plan's top node: its one line without an indent. */
const TOP_NODE = /\n\S[^\n]* {2}\(cost=\d+\.\d+\.\.\d+\.\d+ rows=/g;
const XML_ENTITIES: Readonly<Record<string, string>> = { '&lt;': '<', '&gt;': '>', '&amp;': '&', '&#x0d;': '\r' };

function fromText(body: string): Explained | undefined {
  const end = [...body.matchAll(TOP_NODE)].at(-1)?.index;
  if (end === undefined) return undefined;
  const [text, ...values] = body.slice('Query Text: '.length, end).split(/\nQuery Parameters: (?=\$)/);
  return { text, values: values.join() };
}

/** The YAML format writes its strings as JSON does. */
function quotedField(body: string, name: string): string | undefined {
  const quoted = new RegExp(String.raw`^\s*"?${name}"?: ("[^\n]*"),?[ \t]*$`, 'm').exec(body)?.[1];
  try {
    return quoted && JSON.parse(quoted);
  } catch {
    return undefined;
  }
}

function xmlField(body: string, name: string): string | undefined {
  const escaped = new RegExp(`<${name.replace(' ', '-')}>([^<]*)</`).exec(body)?.[1];
  return escaped?.replace(/&[#\w]+;/g, (entity) => XML_ENTITIES[entity] ?? entity);
}

export function isExplained(message: string): boolean {
  return LEAD.test(message);
}

/** Undefined for a message that was cut short. */
export function readExplained(message: string): Explained | undefined {
  const body = message.replace(LEAD, '');
  const field = body.startsWith('<') ? xmlField : quotedField;
  if (body.startsWith('Query Text: ') && !/^Plan:[ \t]*$/m.test(body)) return fromText(body);
  const text = field(body, 'Query Text');
  return text === undefined ? undefined : { text, values: field(body, 'Query Parameters') ?? '' };
}
