import type { Row, Statement } from '../driver.js';
import { parameterText } from '../sql.js';
import { VectorParameter } from '../vector-parameter.js';
import { type Field, toRow } from './rows.js';

/** The part of node-postgres's protocol connection that a custom query drives, as pg-cursor does. */
interface Wire {
  stream: { cork?(): void; uncork?(): void };
  parse(message: { text: string }): void;
  bind(message: { values: unknown[] }): void;
  describe(message: { type: 'P' }): void;
  execute(message: object): void;
  flush(): void;
  sync(): void;
}

export const encodeParameter = (value: unknown): string | Buffer | null =>
  value instanceof VectorParameter ? value.toBinary() : parameterText(value);

/** Several unnamed statements and one Sync: a single round trip that leaves nothing prepared on the server. */
export class Pipeline {
  private readonly encoded: Statement[];
  private readonly results: Row[][] = [];
  private rows: Row[] = [];
  private fields: Field[] = [];

  /** node-postgres wraps `callback` to clear its `query_timeout`, so both outcomes must go through it. */
  constructor(
    statements: Statement[],
    public callback: (error: unknown, results?: Row[][]) => void,
    private readonly onResult: ((rows: Row[]) => void) | undefined,
  ) {
    this.encoded = statements.map(({ values, ...statement }) => ({
      ...statement,
      values: values.map(encodeParameter),
    }));
  }

  submit(wire: Wire): void {
    wire.stream.cork?.();
    for (const { text, values, isUrgent } of this.encoded) {
      wire.parse({ text });
      wire.bind({ values });
      wire.describe({ type: 'P' });
      wire.execute({});
      if (isUrgent) wire.flush();
    }
    wire.sync();
    wire.stream.uncork?.();
  }

  handleRowDescription(message: { fields: Field[] }): void {
    this.fields = message.fields;
  }

  handleDataRow(message: { fields: (string | null)[] }): void {
    this.rows.push(toRow(this.fields, message.fields));
  }

  handleCommandComplete(): void {
    this.results.push(this.rows);
    this.onResult?.(this.rows);
    this.rows = [];
  }

  handleError(error: unknown): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback(null, this.results);
  }
}
