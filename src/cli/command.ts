/** A mistake in how the command was called. It exits with 2. */
export class UsageError extends Error {}

export interface Flag {
  /** The placeholder for its value in --help. A flag without one is a switch. */
  value?: string;
  multiple?: boolean;
  help: string;
}

export interface Command {
  usage: string;
  summary: string;
  flags: Record<string, Flag>;
  /** Returns the exit code, or nothing for 0. */
  run(args: Args): Promise<number | undefined>;
}

/** The parsed command line. */
export class Args {
  constructor(
    readonly words: string[],
    private readonly values: Record<string, unknown>,
    readonly signal: AbortSignal,
  ) {}

  has(flag: string): boolean {
    return this.values[flag] !== undefined;
  }

  text(flag: string): string | undefined {
    return this.values[flag] as string | undefined;
  }

  list(flag: string): string[] | undefined {
    return this.values[flag] as string[] | undefined;
  }

  number(flag: string): number | undefined {
    const text = this.text(flag);
    if (text === undefined) return undefined;
    if (text.trim() === '' || !Number.isFinite(Number(text))) throw new UsageError(`--${flag} needs a number.`);
    return Number(text);
  }

  json<Value>(flag: string): Value | undefined {
    const text = this.text(flag);
    try {
      return text === undefined ? undefined : JSON.parse(text);
    } catch {
      throw new UsageError(`--${flag} needs JSON, such as '{"team":"support"}'.`);
    }
  }

  without(flag: string): Args {
    return new Args(this.words, { ...this.values, [flag]: undefined }, this.signal);
  }

  withSignal(signal: AbortSignal): Args {
    return new Args(this.words, this.values, signal);
  }

  /** The one word that the command takes. */
  onlyWord(what: string): string {
    if (this.words.length !== 1) throw new UsageError(`Give one ${what}.`);
    return this.words[0]!;
  }

  expectNoWords(): void {
    if (this.words.length > 0) throw new UsageError(`Unexpected argument ${JSON.stringify(this.words[0])}.`);
  }
}
