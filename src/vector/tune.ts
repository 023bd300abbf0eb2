import type { IndexShape, SearchEffort, VectorIndex } from '../store/catalog.js';

type Measure = (effort: SearchEffort, floor?: number) => Promise<number>;

interface Knob {
  name: keyof SearchEffort;
  least: number;
  most: number;
  guess: number;
}

// A binary HNSW index must walk far, but few of the candidates that it finds need rescoring.
function knobsOf({ type, quantization, lists }: IndexShape): Knob[] {
  const rescore: Knob = { name: 'rescore', least: 20, most: 2000, guess: type === 'hnsw' ? 80 : 240 };
  const efSearch: Knob = { name: 'efSearch', least: 10, most: 1000, guess: quantization ? 240 : 80 };
  if (type === 'hnsw') return quantization ? [efSearch, rescore] : [efSearch];
  const probes: Knob = { name: 'probes', least: 1, most: lists!, guess: Math.ceil(Math.sqrt(lists!)) };
  return quantization ? [rescore, probes] : [probes];
}

function effortAt(shape: IndexShape, point: 'guess' | 'most'): SearchEffort {
  return {
    efSearch: null,
    probes: null,
    rescore: null,
    ...Object.fromEntries(knobsOf(shape).map((knob) => [knob.name, knob[point]])),
  };
}

/** What searches use until an index is tuned. */
export const untunedEffort = (shape: IndexShape): SearchEffort => effortAt(shape, 'guess');

/**
 * Where chunks form tight groups, pieces of them are found with almost no effort, while a question that falls between
 * the groups is not. So stand-ins never tune below this many candidates, which cost about a millisecond.
 */
const leastForStandIns = (target: number): number => Math.min(200, Math.round(2 / (1 - target)));

/** The least effort, to within a tenth, that meets the target; failing that, the most there is. */
export async function tune(
  shape: IndexShape & Pick<VectorIndex, 'measuredOn'>,
  target: number,
  measure: Measure,
): Promise<SearchEffort & { recall: number }> {
  const floor = shape.measuredOn === 'text' || shape.measuredOn === 'vectors' ? leastForStandIns(target) : 0;
  const knobs = knobsOf(shape).map((knob) => {
    const share = knob.name === 'probes' ? 0 : knob.name === 'rescore' && shape.type === 'hnsw' ? 0.6 : 1;
    const least = Math.max(knob.least, Math.round(share * floor));
    return { ...knob, least, guess: Math.max(knob.guess, least) };
  });
  const effort = effortAt(shape, 'most');
  let recall: number | undefined;
  for (const [at, { name, least, most, guess }] of knobs.entries()) {
    // With two knobs, the first may spend most of the allowed misses.
    const wanted = at + 1 < knobs.length ? 1 - (shape.type === 'hnsw' ? 0.9 : 0.75) * (1 - target) : target;
    let failing = least - 1;
    let passing: number | undefined;
    for (let value = guess; ; ) {
      const measured = await measure(
        { ...effort, ...(name === 'efSearch' && shape.quantization && { rescore: value }), [name]: value },
        wanted,
      );
      if (measured >= wanted) [passing, recall] = [value, measured];
      else failing = value;
      if (passing === undefined ? failing >= most : passing - failing <= Math.max(1, passing / 10)) break;
      value = passing === undefined ? Math.min(most, value * 2) : Math.round((failing + passing) / 2);
    }
    effort[name] = passing ?? most;
  }
  return { ...effort, recall: recall ?? (await measure(effort)) };
}
