/** The machines of the paper's latency experiments. profiles/NAME.yaml sets each one up. */
import { describeHardware } from './environment.js';
import type { Environment } from './records.js';

export interface Profile {
  readonly cpus: number;
  readonly memoryGb: number;
  /** As the server prints them. */
  readonly settings: Readonly<Record<string, string>>;
}

const SHARED = { work_mem: '256MB', random_page_cost: '1.1', max_parallel_workers_per_gather: '0', jit: 'off' };

export const PROFILES: Readonly<Record<string, Profile>> = {
  'r5d.2xlarge': {
    cpus: 8,
    memoryGb: 64,
    settings: { ...SHARED, shared_buffers: '16GB', effective_cache_size: '48GB' },
  },
  'c5.9xlarge': {
    cpus: 36,
    memoryGb: 72,
    settings: { ...SHARED, shared_buffers: '18GB', effective_cache_size: '54GB' },
  },
};

/** The kernel keeps some of the memory for itself. */
const MEMORY_TOLERANCE = 0.1;

/** How the server differs from the profile that its target names. */
export function profileMismatches({ server, hardware }: Environment): string[] {
  if (hardware.profile === undefined) return [];
  const { cpus, memoryGb, settings } = PROFILES[hardware.profile];
  const mismatches = Object.entries(settings)
    .filter(([name, value]) => server.settings[name] !== value)
    .map(([name, value]) => `${name} is ${server.settings[name]}, not ${value}`);
  const machine = hardware.server;
  if (machine && (machine.cpus !== cpus || Math.abs(machine.memoryBytes / 2 ** 30 / memoryGb - 1) > MEMORY_TOLERANCE)) {
    mismatches.unshift(`it has ${describeHardware(machine)}, not ${cpus} vCPUs and ${memoryGb} GB`);
  }
  return mismatches;
}
