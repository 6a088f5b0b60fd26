import type { Command } from 'commander';
import { dbOption, jsonOption, printJson } from '../flags.js';

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .addOption(jsonOption())
    .action(async ({ db, json }: { db?: string; json?: boolean }) => {
      const { diagnose } = await import('../../operations/doctor/doctor.js');
      const { formatFindings } = await import('../../operations/doctor/finding.js');
      const findings = await diagnose(db);
      if (json) printJson(findings);
      else console.log(formatFindings(findings));
      if (findings.some(({ status }) => status === 'fault')) process.exitCode = 1;
    });
}
