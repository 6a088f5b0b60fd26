/** The study's figures over its seeds, and whether the paper's claims held. */
import { formatFigure, formatTable, quantile } from '../../support/figures.js';
import type { Evaluation, Score } from '../accuracy/evaluation.js';
import { formatStars } from '../accuracy/format.js';
import { qErrorStars, rmseStars } from '../accuracy/scores.js';
import { AUTHORS_RECIPE } from './arms.js';

export const STUDY_FORMAT = 'rowcast-study';
export const STUDY_VERSION = 1;

interface Figures {
  readonly rmse: number;
  readonly p50: number;
  readonly p90: number;
}

/** Medians over the seeds. */
interface ArmSummary {
  readonly name: string;
  readonly seeds: number;
  readonly inDistribution: Figures;
  readonly ood: Figures;
  /** The share of checks that failed. */
  readonly notAdditive: number;
  readonly notMonotone: number;
  readonly trainSeconds?: number;
}

interface Claim {
  readonly claim: string;
  /** On the medians. */
  readonly held: boolean;
  readonly seedsHeld: number;
  readonly seeds: number;
}

export interface Experiment {
  readonly data: string;
  readonly shift: string;
  readonly arms: readonly ArmSummary[];
  readonly claims: readonly Claim[];
}

export interface Study {
  readonly format: typeof STUDY_FORMAT;
  readonly version: typeof STUDY_VERSION;
  /** False when the time ran out; the same command goes on from there. */
  readonly complete: boolean;
  readonly experiments: readonly Experiment[];
}

const median = (values: readonly number[]): number => quantile(values, 0.5);

function summariseArm(name: string, evaluations: readonly Evaluation[]): ArmSummary {
  const runs = evaluations.flatMap(({ models }) => models.filter((model) => model.name === name));
  const figuresOf = (split: string): Figures => {
    const scores = runs.map(
      ({ scores }) => scores.find((each) => each.split === split && each.queries === 'all') as Score,
    );
    const middle = (of: (score: Score) => number): number => median(scores.map(of));
    return {
      rmse: middle(({ rmse }) => rmse),
      p50: middle(({ qError }) => qError.p50),
      p90: middle(({ qError }) => qError.p90),
    };
  };
  const failed = (what: 'additivity' | 'monotonicity'): number =>
    median(runs.map(({ violations }) => violations[what] / Math.max(1, violations.checks)));
  const seconds = runs.flatMap(({ trainSeconds }) => trainSeconds ?? []);
  return {
    name,
    seeds: runs.length,
    inDistribution: figuresOf('in-distribution'),
    ood: figuresOf('ood'),
    notAdditive: failed('additivity'),
    notMonotone: failed('monotonicity'),
    trainSeconds: seconds.length > 0 ? median(seconds) : undefined,
  };
}

/** What each framework is said to do for its backbone. */
const CLAIMS: readonly [
  framework: string,
  claim: string,
  holds: (ours: ArmSummary, backbone: ArmSummary) => boolean,
][] = [
  ['neurocdf', 'OOD RMSE is under 0.2', (ours) => ours.ood.rmse < 0.2],
  ['neurocdf', "OOD RMSE is below its backbone's", (ours, backbone) => ours.ood.rmse < backbone.ood.rmse],
  ['seconcdf', "OOD RMSE is below its backbone's", (ours, backbone) => ours.ood.rmse < backbone.ood.rmse],
  ['seconcdf', "OOD median q-error is below its backbone's", (ours, backbone) => ours.ood.p50 < backbone.ood.p50],
  [
    'seconcdf',
    "in-distribution median q-error is within 20% of its backbone's",
    (ours, backbone) => ours.inDistribution.p50 <= 1.2 * backbone.inDistribution.p50,
  ],
];

function claimsOf(evaluations: readonly Evaluation[]): Claim[] {
  return ['lwnn', 'mscn', `lwnn${AUTHORS_RECIPE}`, `mscn${AUTHORS_RECIPE}`].flatMap((backbone) =>
    CLAIMS.flatMap(([framework, claim, holds]) => {
      const names = [`${framework}-${backbone}`, backbone];
      const runs = evaluations.filter(({ models }) =>
        names.every((name) => models.some((model) => model.name === name)),
      );
      const heldOn = (some: readonly Evaluation[]): boolean =>
        holds(summariseArm(names[0], some), summariseArm(names[1], some));
      if (runs.length === 0) return [];
      const seedsHeld = runs.filter((run) => heldOn([run])).length;
      return [{ claim: `${names[0]}: ${claim}`, held: heldOn(runs), seedsHeld, seeds: runs.length }];
    }),
  );
}

/** `evaluations` has one for each seed. */
export function summarise(data: string, shift: string, evaluations: readonly Evaluation[]): Experiment {
  const names = new Set(evaluations.flatMap(({ models }) => models.map(({ name }) => name)));
  return {
    data,
    shift,
    arms: [...names].map((name) => summariseArm(name, evaluations)),
    claims: claimsOf(evaluations),
  };
}

function formatExperiment({ data, shift, arms, claims }: Experiment): string {
  const cells = ({ rmse, p50, p90 }: Figures): string[] => [
    rmse.toFixed(3),
    formatFigure(p50),
    formatFigure(p90),
    `${formatStars(rmseStars(rmse))} ${formatStars(qErrorStars(p50))}`,
  ];
  const table = formatTable([
    [
      'model',
      'seeds',
      'in: RMSE',
      'p50',
      'p90',
      'stars',
      'OOD: RMSE',
      'p50',
      'p90',
      'stars',
      'not additive',
      'not monotone',
      'training, s',
    ],
    ...arms.map((arm) => [
      arm.name,
      String(arm.seeds),
      ...cells(arm.inDistribution),
      ...cells(arm.ood),
      ...[arm.notAdditive, arm.notMonotone].map((share) => `${Math.round(100 * share)}%`),
      formatFigure(arm.trainSeconds ?? Number.NaN),
    ]),
  ]);
  const verdicts = claims.map(
    (each) => `${each.held ? 'held  ' : 'FAILED'}  ${each.claim} (${each.seedsHeld} of ${each.seeds} seeds)`,
  );
  return [`${data}, ${shift} shift: medians over seeds`, table, ...verdicts].join('\n');
}

export function formatStudy({ experiments, complete }: Study): string {
  const rest = complete ? [] : ['The study is not finished. Run the same command to go on.'];
  return [...experiments.map(formatExperiment), ...rest].join('\n\n');
}
