// A text that is too long for a model, local or remote, is read in windows, so that none of it is cut off.

import { evenParts, words } from '../chunk/boundaries.js';
import { yieldIfBusy } from '../support/event-loop.js';

export interface TextWindow<Result> {
  length: number;
  result: Result;
}

/** Listing the words of a longer text would stall the event loop. */
const longestByWords = 100_000;

/** Reads a text whole. If `read` rejects it as too long, it is halved, between words where possible, until each part fits. */
export async function inWindows<Result>(
  text: string,
  read: (part: string) => Promise<Result>,
  isTooLong: (error: unknown) => boolean,
  shortestHalved = 0,
): Promise<TextWindow<Result>[]> {
  try {
    return [{ length: text.length, result: await read(text) }];
  } catch (error) {
    if (!isTooLong(error) || text.length <= shortestHalved) throw error;
    await yieldIfBusy();
    const betweenWords = text.length > longestByWords ? [] : words(text);
    const cuts = betweenWords.length > 0 ? betweenWords : evenParts(text);
    if (cuts.length === 0) throw error;
    const middle = cuts[cuts.length >> 1]!;
    const first = await inWindows(text.slice(0, middle), read, isTooLong, shortestHalved);
    return first.concat(await inWindows(text.slice(middle), read, isTooLong, shortestHalved));
  }
}

/** The mean of the windows' vectors, weighted by length. Unit vectors give a unit vector, as metrics other than cosine need. */
export function meanVector(windows: TextWindow<ArrayLike<number>>[]): ArrayLike<number> {
  if (windows.length === 1) return windows[0]!.result;
  const total = windows.reduce((sum, { length }) => sum + length, 0);
  const mean = new Float32Array(windows[0]!.result.length);
  for (const { length, result } of windows)
    for (let axis = 0; axis < mean.length; axis++) mean[axis]! += (result[axis]! * length) / total;
  if (!windows.every(({ result }) => Math.abs(norm(result) - 1) < 1e-3)) return mean;
  const size = norm(mean);
  return mean.map((value) => value / size);
}

const norm = (vector: ArrayLike<number>): number => Math.hypot(...Array.from(vector));

/** A text is as relevant as its best window. */
export const bestScore = (windows: TextWindow<number>[]): number =>
  windows.reduce((best, { result }) => Math.max(best, result), -Infinity);
