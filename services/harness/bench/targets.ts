/** The servers that a run replays on: one from --db, or several from a YAML or JSON file. */
import { Ajv } from 'ajv';
import { parse } from 'yaml';
import { messageOf, UsageError } from '../../support/errors.js';
import { readTextFile } from '../../support/text-file.js';
import { PROFILES } from './profiles.js';

const CONFIG_VERSION = 1;

interface TargetConfig {
  readonly url: string;
  readonly profile?: string;
  readonly settings?: Readonly<Record<string, string | number | boolean>>;
  /** Where the bench's daemon listens, and if that differs, where the server finds it. */
  readonly listen?: string;
  readonly daemon?: string;
  /** The database holds a copy of the data that the models were trained on. */
  readonly copy?: boolean;
}

interface Config {
  readonly targets: Readonly<Record<string, TargetConfig>>;
}

export type Target = Partial<TargetConfig> & { readonly name: string };

const TARGET_KEYS: Record<keyof TargetConfig, object> = {
  url: { type: 'string', minLength: 1 },
  profile: { enum: Object.keys(PROFILES) },
  settings: { type: 'object', additionalProperties: { type: ['string', 'number', 'boolean'] } },
  listen: { type: 'string', pattern: '^.+:\\d{1,5}$' },
  daemon: { type: 'string', minLength: 1 },
  copy: { type: 'boolean' },
};

const CONFIG = {
  type: 'object',
  required: ['targets'],
  additionalProperties: false,
  properties: {
    version: { type: 'integer', minimum: 1 },
    targets: {
      type: 'object',
      minProperties: 1,
      additionalProperties: { type: 'object', required: ['url'], additionalProperties: false, properties: TARGET_KEYS },
    },
  },
};

function parseConfig(path: string, text: string): Config {
  let config: { version?: number } | null;
  try {
    config = parse(text);
  } catch (error) {
    // The parser's message goes on to quote the line, which may hold a password.
    throw new UsageError(`${path} is not YAML or JSON: ${messageOf(error).split(/:?\n/)[0]}.`);
  }
  if ((config?.version ?? 0) > CONFIG_VERSION) {
    throw new UsageError(
      `${path} has version ${config?.version}, and this Rowcast reads up to ${CONFIG_VERSION}. Upgrade Rowcast.`,
    );
  }
  const validate = new Ajv({ allowUnionTypes: true }).compile<Config>(CONFIG);
  if (validate(config)) return config;
  const { instancePath, message, params } = validate.errors?.[0] ?? { instancePath: '' };
  const detail = params?.additionalProperty ?? params?.allowedValues?.join(', ');
  throw new UsageError(
    `${path}: ${instancePath.slice(1).replaceAll('/', '.') || 'the file'} ${message}${detail ? ` (${detail})` : ''}. ` +
      `Under "targets", each name takes: ${Object.keys(TARGET_KEYS).join(', ')}.`,
  );
}

/** Keeps passwords out of the file. */
function withVariables(path: string, url: string): string {
  return url.replace(/\$\{(\w+)\}/g, (_, name: string) => {
    const value = process.env[name];
    if (value === undefined) throw new UsageError(`${path} needs the environment variable ${name}. Set it.`);
    return value;
  });
}

/** The targets called `names`, or without any, all of them. */
export async function readTargets(path: string, names: readonly string[] = []): Promise<Target[]> {
  const { targets } = parseConfig(path, await readTextFile(path));
  const unknown = names.find((name) => !Object.hasOwn(targets, name));
  if (unknown !== undefined) {
    throw new UsageError(`${path} has no target "${unknown}". Choose from: ${Object.keys(targets).join(', ')}.`);
  }
  return Object.entries(targets)
    .filter(([name]) => names.length === 0 || names.includes(name))
    .map(([name, target]) => ({ ...target, name, url: withVariables(path, target.url) }));
}
