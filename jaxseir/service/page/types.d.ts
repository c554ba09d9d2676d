// What the store holds. Jobs and results keep the fields of the service, which checks them.

type Fields = Record<string, any>;
type Key = string | number;

/** A model, and all that the user has set up for it. */
interface Work {
  /** A built-in's name, or random. */
  id: string;
  name: string;
  /** A built-in's name, a file's text, or its tables. */
  model: string | Fields;
  /** The work that this one was edited from, whose results may stand in, dimmed. */
  lineage?: string;
  /** The file that the text is from, until it is edited here. */
  asOpened?: string;
  files?: Record<string, string | { base64: string }>;
  infected?: string[];
  values?: Fields;
  /** A percentage either way, or a distribution. */
  vary?: Record<string, number | string>;
  chart?: ChartChoices;
  analysis?: string;
  /** Whether formulas are wanted for the endemic state. */
  endemic?: boolean;
  /** By task: the job's own fields. What is absent is suggested, and what is null is left out. */
  forms?: Record<string, Fields>;
  /** By task: the id of the job on show. */
  jobs?: Record<string, string>;
}

interface ChartChoices {
  outputs?: string[];
  until?: number | string;
  every?: number;
  /** The date of time 0, for a model that has none. */
  origin?: string;
  /** The axis of groups to draw apart. */
  by?: string;
  log?: boolean;
  x?: string;
  y?: string;
}

/** A data file, as a job gives it. `packed` says that we compressed it. */
interface Upload {
  name: string;
  text?: string;
  base64?: string;
  packed?: boolean;
}

interface Quantity {
  value: any;
  default: any;
  bounds: (number | string)[];
  meaning: string;
}

/** The answer of /v1/describe. */
interface Model {
  name: string;
  description: string;
  source: string;
  infected: string[];
  groups: Record<string, string[]>;
  parameters: Record<string, Quantity>;
  compartments: Record<string, Quantity>;
  flows: Record<string, { from: string | null; to: string | null }>;
  definitions: Fields;
  outputs: string[];
  states: number;
  period: number | null;
  start_date?: string;
  priors?: Record<string, string>;
  drift?: Fields;
  warnings?: string[];
  /** Of a built-in: its model file. */
  text?: string;
}

interface Problem {
  message: string;
  field?: string | null;
  code?: string;
  choices?: Fields;
  /** Whether asking again may help. */
  passing?: boolean;
}

/** An answer of a quick route, with the question that it answers. */
interface Answered<T = any> {
  answer?: T;
  asked?: Fields;
  error?: Problem;
  /** Whether the inputs are no longer `asked`. */
  stale: boolean;
  busy: boolean;
}

interface JobState {
  id: string;
  task: string;
  model: string;
  about: string;
  status: string;
  progress: number;
  error: string | null;
  field: string | null;
  created: string;
  started: string | null;
  finished: string | null;
}

/** A job that is being followed. */
interface Followed {
  state?: JobState;
  job?: Fields;
  record?: { result: any; warnings: string[] };
  error?: Problem;
}

/** A line, points or bars have `y`. A band has `low` and `high`. */
interface Series {
  kind: "line" | "points" | "band" | "bars";
  name: string;
  x: any[];
  y?: any[];
  low?: any[];
  high?: any[];
  /** Its place in the palette. Series of one colour are shown and hidden together. */
  colour?: number;
  dashed?: boolean;
  symbol?: string;
  unlisted?: boolean;
}

declare const Plotly: any;
