// Some servers leave a model's reasoning in its reply, ended by </think>. Its draft citations must not count.

const opening = '<think>';
const closing = '</think>';

/** Takes the pieces of one reply, and gives what is new of the answer. */
export type ThinkingFilter = (piece: string, isLast: boolean) => { text: string; restart?: boolean };

/**
 * Where the chat template holds the opening tag, reasoning looks like an answer until it ends. Holding every reply back
 * would stop all streaming, so such text goes out, and `restart` withdraws it.
 */
export function withoutThinking(): ThinkingFilter {
  let sent = '';
  let held = '';
  let state: 'unsure' | 'justClosed' | 'answering' = 'unsure';
  return (piece, isLast) => {
    held += piece;
    let restart = false;
    if (state === 'unsure') {
      const start = sent ? undefined : held.trimStart();
      if (start !== undefined && opening.startsWith(start) && !isLast) return { text: '' };
      const isOpened = start?.startsWith(opening);
      const end = isOpened ? held.indexOf(closing) : findUnopened(sent, held, isLast);
      if (end < 0) {
        if (isOpened) return { text: '' };
        const text = held.slice(0, held.length - (isLast ? 0 : undecidedLength(held)));
        sent += text;
        held = held.slice(text.length);
        return { text };
      }
      held = held.slice(end + closing.length);
      restart = sent !== '';
      state = 'justClosed';
    }
    const text = state === 'justClosed' ? held.trimStart() : held;
    held = '';
    if (text) state = 'answering';
    return restart ? { text, restart } : { text };
  };
}

// An answer may speak of the tag: in a sentence, in code, or beside the opening one.
function findUnopened(sent: string, held: string, isLast: boolean): number {
  for (let at = held.indexOf(closing); at >= 0; at = held.indexOf(closing, at + 1)) {
    const next = held.charAt(at + closing.length);
    if (!next && !isLast) break;
    const before = sent + held.slice(0, at);
    const isInSentence = /[ `'"“‘(*]/.test(before.slice(-1)) && /[ `'"”’)*.,;:]/.test(next);
    const isInFence = (before.match(/^ *```/gm)?.length ?? 0) % 2 === 1;
    if (!isInSentence && !isInFence && !before.includes(opening)) return at;
  }
  return -1;
}

// A tag may be split over pieces, and a whole one is judged by the character after it.
function undecidedLength(text: string): number {
  const tail = text.slice(Math.max(0, text.lastIndexOf('<')));
  return closing.startsWith(tail) ? tail.length : 0;
}
