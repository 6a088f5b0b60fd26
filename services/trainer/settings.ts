import type { Settings } from '../models/estimator.js';
import { presetSettings } from '../models/presets.js';
import { UsageError } from '../support/errors.js';

const BOOLEANS: Readonly<Record<string, boolean>> = { true: true, on: true, false: false, off: false };

function asTypeOf(fallback: Settings[string], given: Settings[string]): Settings[string] | undefined {
  const text = String(given).trim();
  if (typeof fallback === 'boolean') return Object.hasOwn(BOOLEANS, text) ? BOOLEANS[text] : undefined;
  if (typeof fallback === 'number')
    return text !== '' && Number(text) >= 0 && Number(text) < Infinity ? Number(text) : undefined;
  return text;
}

/** The kind's defaults under the setting `preset`, under the user's others, which may be text. Unknown names are refused. */
export function resolveSettings(kind: string, defaults: Settings, given: Settings = {}): Settings {
  const settings = { ...defaults };
  const { preset, ...own } = given;
  const fromPreset = preset === undefined ? {} : presetSettings(String(preset), kind);
  for (const [name, value] of Object.entries({ ...fromPreset, ...own })) {
    if (!Object.hasOwn(defaults, name)) {
      throw new UsageError(
        `The kind ${kind} has no setting "${name}". It takes: ${Object.keys(defaults).join(', ') || 'none'}.`,
      );
    }
    const typed = asTypeOf(defaults[name], value);
    if (typed === undefined) {
      const wanted = typeof defaults[name] === 'boolean' ? 'true or false' : 'a number of 0 or more';
      throw new UsageError(`The setting ${name} cannot be "${value}". Give ${wanted}.`);
    }
    settings[name] = typed;
  }
  return settings;
}
