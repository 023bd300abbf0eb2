// Which server may be sent a collection's text, and whether the environment's key goes with it.

import { type CollectionInfo, RagError } from '../index.js';
import { type Args, type Flag, UsageError } from './command.js';

export type Recorded = CollectionInfo['embedders'];

export const serverFlags: Record<string, Flag> = {
  'base-url': {
    value: 'url',
    help: "an OpenAI-compatible server to send text to (default: the collection's recorded one)",
  },
};

/** With no `baseURL`, the environment's server and key are used. A `baseURL` is sent nothing from the environment. */
export interface Route {
  baseURL?: string;
  /** Why no text may be sent. */
  refusal?: RagError;
}

export const modelOf = (id: string): string | undefined => /^openai:([^?]+)/.exec(id)?.[1];

const isOpenAI = (server: string | undefined): boolean =>
  server !== undefined && /(^|\.)api\.openai\.com\.?$/.test(new URL(server).hostname);

const refuse = (message: string): Route => ({ refusal: new RagError('INVALID_ARGUMENT', message) });

/** The server that `flag` names, else the one recorded for the embedder, else the environment's. */
export async function chooseRoute(
  args: Args,
  flag: string,
  embedder: { id: string; server?: string | undefined } | undefined,
): Promise<Route> {
  const { openaiEmbedder } = await import('../providers/openai.js');
  // Making an embedder sends nothing. It fails for a wrong URL, and for a model that is not OpenAI's.
  const serverOf = (model: string | undefined, baseURL: string | undefined): string | undefined => {
    try {
      return openaiEmbedder(model, { baseURL }).server;
    } catch {
      return undefined;
    }
  };
  const environment = serverOf(undefined, undefined);
  const chosen = args.text(flag) ?? embedder?.server;
  if (chosen === undefined) {
    const model = embedder && modelOf(embedder.id);
    if (!isOpenAI(environment) || serverOf(model, undefined)) return {};
    return refuse(
      `${model} is not known as a model of OpenAI and has no recorded server, so no text is sent to OpenAI. Name its server with --${flag}.`,
    );
  }
  const server = serverOf(undefined, chosen);
  if (!server && args.has(flag)) throw new UsageError(`--${flag} needs a URL, such as http://localhost:11434/v1.`);
  if (!server) return refuse(`The collection's recorded server is not a URL. Name one with --${flag}.`);
  if (server === environment) return {};
  if (!isOpenAI(server)) return { baseURL: chosen };
  return refuse(
    `The server to use is ${server}, but the environment's key is for another. Set OPENAI_BASE_URL to it, or name the other with --${flag}.`,
  );
}

/** What is recorded for this embedder. One that is new to the collection stays on the collection's server. */
export function recordOf(
  recorded: Recorded,
  id: string,
  dimensions: number,
): { id: string; server?: string | undefined } {
  const own = recorded.find((one) => one.id === id && one.dimensions === dimensions);
  return own ?? { id, server: recorded.findLast((one) => modelOf(one.id) && one.server)?.server };
}
