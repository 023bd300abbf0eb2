import type { Row, Statement } from '../driver.js';
import { parameterText } from '../sql.js';
import { VectorParameter } from '../vectors.js';

/** The part of node-postgres's protocol connection that a custom query drives, as pg-cursor does. */
interface Wire {
  stream: { cork?(): void; uncork?(): void };
  parse(message: { text: string }): void;
  bind(message: { values: unknown[] }): void;
  describe(message: { type: 'P' }): void;
  execute(message: object): void;
  sync(): void;
}

const parsers: Record<number, (text: string) => unknown> = {
  16: (text) => text === 't',
  21: Number,
  23: Number,
  114: JSON.parse,
  700: Number,
  701: Number,
  3802: JSON.parse,
};

/** Our own parsers, because an app may have replaced the global ones. */
export const parserFor = (oid: number): ((text: string) => unknown) => parsers[oid] ?? String;

export const encodeParameter = (value: unknown): string | Buffer | null =>
  value instanceof VectorParameter ? value.toBinary() : parameterText(value);

/** Several unnamed statements and one Sync: a single round trip that leaves nothing prepared on the server. */
export class Pipeline {
  private readonly encoded: Statement[];
  private readonly results: Row[][] = [];
  private rows: Row[] = [];
  private fields: { name: string; dataTypeID: number }[] = [];

  /** node-postgres wraps `callback` to clear its `query_timeout`, so both outcomes must go through it. */
  constructor(
    statements: Statement[],
    public callback: (error: unknown, results?: Row[][]) => void,
  ) {
    this.encoded = statements.map(({ text, values }) => ({ text, values: values.map(encodeParameter) }));
  }

  submit(wire: Wire): void {
    wire.stream.cork?.();
    for (const { text, values } of this.encoded) {
      wire.parse({ text });
      wire.bind({ values });
      wire.describe({ type: 'P' });
      wire.execute({});
    }
    wire.sync();
    wire.stream.uncork?.();
  }

  handleRowDescription(message: { fields: Pipeline['fields'] }): void {
    this.fields = message.fields;
  }

  handleDataRow(message: { fields: (string | null)[] }): void {
    const row: Row = {};
    this.fields.forEach(({ name, dataTypeID }, at) => {
      const text = message.fields[at] ?? null;
      row[name] = text === null ? null : parserFor(dataTypeID)(text);
    });
    this.rows.push(row);
  }

  handleCommandComplete(): void {
    this.results.push(this.rows);
    this.rows = [];
  }

  handleError(error: unknown): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback(null, this.results);
  }
}
