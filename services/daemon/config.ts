/** Flags override the environment, which overrides the config file. All are checked before anything starts. */
import { dirname, resolve } from 'node:path';
import { checkServingKind } from '../models/kinds.js';
import { messageOf, UsageError } from '../support/errors.js';
import { readTextFile } from '../support/text-file.js';
import { isLoopback, parseAddress } from './http/address.js';
import type { Setting, SettingName, Settings } from './settings.js';
import { DEFAULTS, KEEP_KIND, SETTING_NAMES, SETTINGS, spelled, variableOf } from './settings.js';

type Given = Partial<Record<SettingName, unknown>>;

function checked(name: SettingName, value: unknown, where: string): Settings[SettingName] {
  const { default: fallback, range, form }: Setting = SETTINGS[name];
  const refuse = (wanted: string): never => {
    throw new UsageError(`${where} must be ${wanted}.`);
  };
  if (Array.isArray(fallback)) {
    const items = [value].flat();
    return items.every((item) => typeof item === 'string' && item)
      ? (items as string[])
      : refuse(`one ${name === 'model' ? 'path' : name === 'kind' ? 'kind' : 'database'} or several`);
  }
  if (typeof value === 'object') return refuse('a single value');
  const text = String(value).trim();
  if (range) {
    const isInRange = /^\d+$/.test(text) && Number(text) >= range[0] && Number(text) <= range[1];
    return isInRange ? Number(text) : refuse(`a whole number from ${range[0]} to ${range[1]}`);
  }
  if (typeof fallback === 'boolean') {
    return /^(?:true|yes|on|1)$/i.test(text) || (/^(?:false|no|off|0)$/i.test(text) ? false : refuse('true or false'));
  }
  return !form || form[0].test(text) ? text : refuse(form[1]);
}

function layer(given: Given, where: (name: SettingName) => string): Partial<Settings> {
  const names = SETTING_NAMES.filter((name) => given[name] !== undefined);
  if (given.token && given.tokenFile)
    throw new UsageError(`Give ${where('token')} or ${where('tokenFile')}, not both.`);
  const values = Object.fromEntries(names.map((name) => [name, checked(name, given[name], where(name))]));
  // Either way of giving the token overrides both in the layers below.
  return given.token || given.tokenFile ? { token: '', tokenFile: '', ...values } : values;
}

async function readConfigFile(path: string): Promise<Partial<Settings>> {
  const [text, yaml] = await Promise.all([readTextFile(path), import('yaml')]);
  // Every value is read as text, or a token such as 0123 would become a number. Errors quote no line of it.
  const lines = new yaml.LineCounter();
  const document = yaml.parseDocument(text, { schema: 'failsafe', prettyErrors: false, lineCounter: lines });
  for (const { message, pos } of document.errors) {
    throw new UsageError(`Line ${lines.linePos(pos[0]).line} of ${path} is not YAML or JSON: ${message}.`);
  }
  let content: unknown;
  try {
    content = document.toJS() ?? {};
  } catch (error) {
    throw new UsageError(`${path} is not YAML or JSON: ${messageOf(error)}.`);
  }
  if (typeof content !== 'object' || Array.isArray(content)) {
    throw new UsageError(`${path} must hold settings by name, such as "listen: 127.0.0.1:7654".`);
  }
  const given: Given = {};
  for (const [key, value] of Object.entries(content as object)) {
    const name = SETTING_NAMES.find((known) => spelled(known) === key || known === key);
    if (!name) throw new UsageError(`${path} has no setting "${key}". Use: ${SETTING_NAMES.map(spelled).join(', ')}.`);
    given[name] = value;
  }
  const values = layer(given, (name) => `${spelled(name)} in ${path}`);
  const beside = (file: string): string => resolve(dirname(path), file);
  return {
    ...values,
    ...(values.model && { model: values.model.map(beside) }),
    ...(values.stateFile && { stateFile: beside(values.stateFile) }),
    ...(values.tokenFile && { tokenFile: beside(values.tokenFile) }),
  };
}

async function tokenOf({ token, tokenFile }: Settings): Promise<string> {
  const secret = tokenFile ? (await readTextFile(tokenFile)).trim() : token;
  if ((tokenFile || secret) && !/^[!-~]{1,512}$/.test(secret)) {
    const place = tokenFile ? ` in ${tokenFile}` : '';
    throw new UsageError(
      `The token${place} must be 1 to 512 ASCII characters without spaces. Try: openssl rand -hex 32`,
    );
  }
  return secret;
}

/** Each database is kept in the model file of the same position. Further files are served as they are. */
async function modelFilesOf({ model, db, readFrom }: Settings, env: NodeJS.ProcessEnv): Promise<readonly string[]> {
  if (readFrom.length > 0 && readFrom.length !== db.length) {
    throw new UsageError('Give one --read-from for each --db, in the same order.');
  }
  if (db.length === 0) {
    if (model.length > 0) return model;
    throw new UsageError('Name a model with --model FILE, or a database to train on with --db URL.');
  }
  const { defaultModelFile } = await import('./upkeep/refresh-file.js');
  // This also refuses a connection string that cannot be read.
  const defaults = [...db, ...readFrom].map((database) => defaultModelFile(database, env)).slice(0, db.length);
  const files = model.length > 0 ? model : defaults;
  if (new Set(files.slice(0, db.length).map((file) => resolve(file))).size < db.length) {
    throw new UsageError('Each --db must be a different database with its own --model. Or give no --model at all.');
  }
  return files;
}

/** One for each database. */
async function kindsOf({ kind, db }: Settings): Promise<readonly string[]> {
  if (kind.length > 0 && db.length === 0) {
    throw new UsageError('--kind needs a database to train on. Give --db URL too, or serve the --model as it is.');
  }
  if (kind.length > 1 && kind.length !== db.length) {
    throw new UsageError('Give one --kind for all databases, or one for each --db in the same order.');
  }
  for (const name of kind) if (name !== KEEP_KIND) await checkServingKind(name);
  return kind.length === 1 ? db.map(() => kind[0]) : kind;
}

export async function readSettings(flags: Given & { config?: string }, env: NodeJS.ProcessEnv): Promise<Settings> {
  const file = flags.config ?? env.ROWCAST_CONFIG;
  const fromEnv: Given = Object.fromEntries(SETTING_NAMES.map((name) => [name, env[variableOf(name)] || undefined]));
  fromEnv.model = env.ROWCAST_MODEL ? env.ROWCAST_MODEL.split(',').map((path) => path.trim()) : undefined;
  fromEnv.kind = env.ROWCAST_KIND ? env.ROWCAST_KIND.split(',').map((name) => name.trim()) : undefined;
  // A connection string may hold commas and spaces of its own.
  for (const name of ['db', 'readFrom'] as const) {
    fromEnv[name] = (fromEnv[name] as string | undefined)?.trim().split(/\s*\n\s*|[\s,]+(?=postgres(?:ql)?:\/\/)/);
  }
  const merged: Settings = {
    ...DEFAULTS,
    ...(file ? await readConfigFile(file) : {}),
    ...layer(fromEnv, variableOf),
    ...layer(flags, (name) => `--${spelled(name)}`),
  };
  const settings = {
    ...merged,
    model: await modelFilesOf(merged, env),
    kind: await kindsOf(merged),
    token: await tokenOf(merged),
  };
  const { listen, alsoListen } = settings;
  if (alsoListen && ('path' in parseAddress(alsoListen) || !('path' in parseAddress(listen)))) {
    throw new UsageError("With --also-listen, give it HOST:PORT, and give --listen a socket's path.");
  }
  const exposed = [listen, alsoListen].find((address) => address && !isLoopback(parseAddress(address)));
  if (exposed && !settings.token) {
    throw new UsageError(
      `Listening on ${exposed} needs a token, since estimates reveal data. ` +
        'Give --token-file or ROWCAST_TOKEN, and the same token to the server as rowcast.token.',
    );
  }
  return settings;
}
