import { Tokenizer } from 'htmlparser2';
import { yieldIfBusy } from '../support/event-loop.js';
import { unreadable } from './problem.js';

const slice = 2 ** 16;

/** Refuses XML whose root element never ends. Other mistakes do no harm, as the text is stored as it is. */
export async function checkXmlEnd(xml: string): Promise<void> {
  let root: string | undefined;
  let last: string | undefined;
  let open = 0;
  const ignore = (): void => {};
  const tokenizer = new Tokenizer(
    { xmlMode: true, decodeEntities: false },
    {
      onopentagname(start, end) {
        last = xml.slice(start, end);
        root ??= last;
        if (last === root) open++;
      },
      onselfclosingtag() {
        if (last === root) open--;
      },
      onclosetag(start, end) {
        if (xml.slice(start, end) === root) open--;
      },
      onattribdata: ignore,
      onattribentity: ignore,
      onattribend: ignore,
      onattribname: ignore,
      oncdata: ignore,
      oncomment: ignore,
      ondeclaration: ignore,
      onend: ignore,
      onopentagend: ignore,
      onprocessinginstruction: ignore,
      ontext: ignore,
      ontextentity: ignore,
    },
  );
  for (let at = 0; at < xml.length; at += slice) {
    tokenizer.write(xml.slice(at, at + slice));
    await yieldIfBusy();
  }
  if (root === undefined && /^\s*<\?xml\b/.test(xml)) throw unreadable('It is cut short: it has no root element.');
  if (open > 0) throw unreadable('It is cut short: its root element never ends.');
}
