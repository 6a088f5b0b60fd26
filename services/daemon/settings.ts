/** Every setting of the daemon, once. Flags, environment variables and the config file are all made from this. */
import { MAX_TABLES } from '../query/query.js';

export const KEEP_KIND = 'keep';

export interface Settings {
  readonly model: readonly string[];
  readonly stateFile: string;
  readonly db: readonly string[];
  readonly readFrom: readonly string[];
  readonly kind: readonly string[];
  readonly sampleQueries: number;
  readonly refreshInterval: number;
  readonly refreshLoad: number;
  readonly listen: string;
  readonly alsoListen: string;
  readonly token: string;
  readonly tokenFile: string;
  readonly socketMode: string;
  readonly allowMissing: boolean;
  readonly workers: number;
  readonly maxBodyBytes: number;
  readonly maxTables: number;
  readonly maxWaitMs: number;
  readonly cacheMb: number;
  readonly logLevel: string;
  readonly logQueries: boolean;
}

export type SettingName = keyof Settings;

export interface Setting<T = Settings[SettingName]> {
  readonly default: T;
  readonly help: string;
  /** The flag's argument; a switch has none. */
  readonly argument?: string;
  readonly range?: readonly [least: number, most: number];
  readonly form?: readonly [pattern: RegExp, description: string];
}

export const SETTINGS: { readonly [Name in SettingName]: Setting<Settings[Name]> } = {
  model: { default: [], argument: 'file', help: 'a model file; repeat it for several databases' },
  stateFile: {
    default: '',
    argument: 'file',
    help: "where mode auto's verdicts are kept (default: the first model file's name, ending in .guard)",
  },
  db: {
    default: [],
    argument: 'database',
    help: 'train a model of this database and keep it fresh; repeat it for several, each in the --model of the same position',
  },
  readFrom: { default: [], argument: 'database', help: 'a standby to read the rows from; one for each --db' },
  kind: {
    default: [],
    argument: 'kind',
    help: `the kind of model to train, such as seconcdf-mscn; one for all --db or one for each, where "${KEEP_KIND}" leaves a model's kind alone`,
  },
  sampleQueries: {
    default: 2000,
    argument: 'n',
    help: "how many of a database's queries, with their constants, to keep for a kind that learns; 0 for none",
    range: [0, 20_000],
  },
  refreshInterval: { default: 10, argument: 'seconds', help: 'how often to look for changes', range: [1, 86_400] },
  refreshLoad: {
    default: 10,
    argument: 'percent',
    help: "the average share of one core that refreshing a database may use, the server's work included",
    range: [1, 100],
  },
  listen: { default: '127.0.0.1:7654', argument: 'address', help: "HOST:PORT or a Unix socket's path" },
  alsoListen: {
    default: '',
    argument: 'address',
    help: 'a HOST:PORT besides the socket of --listen, for a browser or Prometheus',
  },
  token: { default: '', argument: 'secret', help: 'the bearer token that clients must send; required beyond loopback' },
  tokenFile: { default: '', argument: 'file', help: 'read the token from a file, out of sight of ps' },
  socketMode: {
    default: '666',
    argument: 'octal',
    help: "a Unix socket's permissions",
    form: [/^0?[0-7]{3}$/, 'three octal digits, such as 660'],
  },
  allowMissing: { default: false, help: 'start even if a model file is missing or bad, and load it once it is good' },
  workers: { default: 1, argument: 'n', help: 'cores to answer everyday requests on', range: [1, 64] },
  maxBodyBytes: { default: 2 ** 20, argument: 'n', help: 'refuse larger requests', range: [1024, 2 ** 26] },
  maxTables: { default: MAX_TABLES, argument: 'n', help: 'refuse queries with more tables', range: [1, MAX_TABLES] },
  maxWaitMs: { default: 50, argument: 'n', help: 'shed requests that have queued for longer', range: [1, 600_000] },
  cacheMb: {
    default: 4,
    argument: 'n',
    help: 'memory for replies to repeated requests; 0 for none, here or in the backends',
    range: [0, 1024],
  },
  logLevel: {
    default: 'info',
    argument: 'level',
    help: 'debug, info, warn, error or silent',
    form: [/^(?:debug|info|warn|error|silent)$/, 'debug, info, warn, error or silent'],
  },
  logQueries: { default: false, help: "log every request and reply, with the queries' constants" },
};

export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[];

export const DEFAULTS = Object.fromEntries(
  SETTING_NAMES.map((name) => [name, SETTINGS[name].default]),
) as unknown as Settings;

/** `maxWaitMs` is `max-wait-ms` as a flag and in the config file. */
export function spelled(name: SettingName): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function variableOf(name: SettingName): string {
  return `ROWCAST_${spelled(name).replaceAll('-', '_').toUpperCase()}`;
}
