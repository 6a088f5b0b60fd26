/** A warning works but deserves a look; with a fault, the planner gets no counts or something is exposed. */
export type Finding = { readonly check: string; readonly message: string } & (
  | { readonly status: 'ok'; readonly fix?: undefined }
  | { readonly status: 'warning' | 'fault'; readonly fix: string }
);

export const ok = (check: string, message: string): Finding => ({ check, status: 'ok', message });

export function warning(check: string, message: string, fix: string): Finding {
  return { check, status: 'warning', message, fix };
}

export function fault(check: string, message: string, fix: string): Finding {
  return { check, status: 'fault', message, fix };
}

export function formatFindings(findings: readonly Finding[]): string {
  const lines = findings.flatMap(({ status, check, message, fix }) => [
    `${status.padEnd(9)}${check.padEnd(11)}${message}`,
    ...(fix ? [`${' '.repeat(20)}Fix: ${fix}`] : []),
  ]);
  return lines.join('\n');
}
