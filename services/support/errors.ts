/** A failure that the user can act on: its message names the cause and the fix. Exits 1 without a stack. */
export class RowcastError extends Error {
  override name = 'RowcastError';
}

/** Wrong flags or settings. Exits 2. */
export class UsageError extends RowcastError {
  override name = 'UsageError';
}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : String(error);
}
