import { RagError } from '../../errors.js';
import type { Connection, Driver, Row } from '../driver.js';
import { parameterText } from '../sql.js';
import { parserFor } from './rows.js';

type Query = (text: string, values: unknown[], options: object) => unknown;

/** The function that `neon()` returns. Before its version 1, that was itself `query`. */
export type NeonHttpClient = Query & {
  query?: Query;
  transaction(queries: unknown[], options: object): Promise<Row[][]>;
};

// These override whatever defaults the app gave to `neon()`.
const format = { arrayMode: false, fullResults: false };

export function neonHttpDriver(client: NeonHttpClient, authToken: unknown): Driver {
  // Neon's client drops a token that is given for one batch, and the statements would run with the URL's own rights.
  if (authToken !== undefined) {
    throw new RagError(
      'UNSUPPORTED_DRIVER',
      "Neon's batches cannot carry the token of Drizzle's $withAuth(). Give it to the client: neon(url, { authToken }).",
    );
  }
  const query = client.query ?? client;
  const connection = (): Connection => {
    const request = new AbortController();
    return {
      inTransaction: false,
      isStateless: true,
      run: (statements) =>
        client.transaction(
          statements.map(({ text, values }) =>
            query(text, values.map(parameterText), { ...format, types: { getTypeParser: parserFor } }),
          ),
          {
            ...format,
            isolationLevel: 'RepeatableRead',
            readOnly: true,
            fetchOptions: { signal: request.signal },
          },
        ),
      // Neon stops the statement when its client goes away.
      discard: () => request.abort(),
    };
  };
  return { isReadOnly: true, connect: (work) => work(connection()) };
}
