// OpenTelemetry spans. The API keeps the app's tracer provider under a global symbol, so that every copy and version
// of it finds the same one. Reading it there needs no import, which a bundler would insist on resolving.
import { RagError } from '../errors.js';

type Attributes = Record<string, string | number | boolean | undefined>;

interface Span {
  setAttributes(attributes: Attributes): unknown;
  setStatus(status: { code: number; message?: string }): unknown;
  end(): void;
}

interface Registry {
  trace?: {
    getTracer(name: string): {
      startActiveSpan<T>(name: string, options: { attributes: Attributes }, work: (span: Span) => T): T;
    };
  };
}

const registryKey = Symbol.for('opentelemetry.js.api.1');
const errorStatus = 2;

const prefixed = (attributes: object): Attributes =>
  Object.fromEntries(Object.entries(attributes).map(([name, value]) => [`pg_rag.${name}`, value]));

const tracerProvider = (): Registry['trace'] => (globalThis as { [registryKey]?: Registry })[registryKey]?.trace;

export const isTracing = (): boolean => tracerProvider() !== undefined;

/** Runs work in the span `pg-rag.<name>`, if the app traces. `describe` adds attributes from the result. */
export function traced<T>(
  name: string,
  attributes: Attributes,
  work: () => Promise<T>,
  describe?: (result: T) => object,
): Promise<T> {
  const provider = tracerProvider();
  if (!provider) return work();
  return provider
    .getTracer('pg-rag')
    .startActiveSpan(`pg-rag.${name}`, { attributes: prefixed(attributes) }, async (span) => {
      try {
        const result = await work();
        if (describe) span.setAttributes(prefixed(describe(result)));
        return result;
      } catch (error) {
        span.setStatus({ code: errorStatus, message: error instanceof RagError ? error.code : 'error' });
        throw error;
      } finally {
        span.end();
      }
    });
}
