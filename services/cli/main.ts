#!/usr/bin/env node
import { CommanderError } from 'commander';
import { RowcastError, UsageError } from '../support/errors.js';
import { buildProgram, COMMAND_NAMES } from './program.js';

// Only the named command is loaded, and it imports its service only when it runs. That keeps --help quick.
const named = process.argv.slice(2).find((word) => COMMAND_NAMES.includes(word));
const program = await buildProgram(named ? [named] : []);

// A reader that has seen enough, such as head, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    console.error(error instanceof RowcastError ? `rowcast: ${error.message}` : error);
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}
