// Any number of chunks of real text, from a small corpus. Its own questions can still be asked of them.
import { seededRandom } from '../test/support/synthetic.js';

interface Source {
  title?: string | null;
  text: string;
}

/** A text has the title of one source and about half the sentences of that and of another. An index always gives the same. */
export function mixedTexts(sources: Source[]) {
  const sentences = sources.map(({ text }) => text.split(/(?<=[.?!])\s+/));
  return (index: number): Source => {
    const random = seededRandom(Math.imul(index + 1, 0x2545f491));
    const [first, second] = [index % sources.length, Math.floor(random() * sources.length)];
    const kept = [...sentences[first], ...sentences[second]].filter(() => random() < 0.5);
    return { title: sources[first].title, text: kept.join(' ') || sources[first].text };
  };
}
