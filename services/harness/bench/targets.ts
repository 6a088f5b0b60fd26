/** The servers that a run replays on: one from --db, or several from a YAML or JSON file. */
import type { Static } from '@sinclair/typebox';
import { Type } from '@sinclair/typebox';
import { Ajv } from 'ajv';
import { parse } from 'yaml';
import { messageOf, UsageError } from '../../query/errors.js';
import { readTextFile } from '../../query/text-file.js';
import { PROFILES } from './profiles.js';

const CONFIG_VERSION = 1;
const closed = { additionalProperties: false };

const TargetConfig = Type.Object(
  {
    url: Type.String({ minLength: 1 }),
    profile: Type.Optional(Type.Unsafe<string>({ enum: Object.keys(PROFILES) })),
    settings: Type.Optional(Type.Record(Type.String(), Type.Union([Type.String(), Type.Number(), Type.Boolean()]))),
    /** Where the bench's daemon listens, and if that differs, where the server finds it. */
    listen: Type.Optional(Type.String({ pattern: '^.+:\\d{1,5}$' })),
    daemon: Type.Optional(Type.String({ minLength: 1 })),
    /** The database holds a copy of the data that the models were trained on. */
    copy: Type.Optional(Type.Boolean()),
  },
  closed,
);

const Config = Type.Object(
  {
    version: Type.Optional(Type.Integer({ minimum: 1 })),
    targets: Type.Record(Type.String(), TargetConfig, { minProperties: 1 }),
  },
  closed,
);

export type Target = Partial<Static<typeof TargetConfig>> & { readonly name: string };

function parseConfig(path: string, text: string): Static<typeof Config> {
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
  const validate = new Ajv().compile<Static<typeof Config>>(Config);
  if (validate(config)) return config;
  const { instancePath, message, params } = validate.errors?.[0] ?? { instancePath: '' };
  const detail = params?.additionalProperty ?? params?.allowedValues?.join(', ');
  throw new UsageError(
    `${path}: ${instancePath.slice(1).replaceAll('/', '.') || 'the file'} ${message}${detail ? ` (${detail})` : ''}. ` +
      `Under "targets", each name takes: ${Object.keys(TargetConfig.properties).join(', ')}.`,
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
