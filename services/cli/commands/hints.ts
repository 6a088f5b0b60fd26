import type { Command } from 'commander';

export function addHints(_program: Command): void {}
