import type { DaemonSetup, EnabledDatabase, Journal } from './journal.js';
import type { Server } from './server.js';
import type { Undo } from './undo.js';

/** What planning a step looks at. Planning changes nothing on the server or on disk. */
export interface Context {
  readonly server: Server;
  readonly journal: Journal;
  readonly database: EnabledDatabase;
}

/** A step calls one of these before each change, so that the change can be undone even if the process is killed. */
export interface Recorder {
  forDatabase(undo: Undo): void;
  forServer(undo: Undo): void;
  daemon(setup: DaemonSetup): void;
  /** For a change that a failure undoes, but that `disable` leaves. */
  onFailure(undo: () => void | Promise<void>): void;
}

export interface Step {
  /** An imperative sentence, without its full stop. */
  readonly description: string;
  apply(record: Recorder): Promise<void>;
}
