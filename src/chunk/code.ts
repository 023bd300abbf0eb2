// Source code of any language, cut by its indentation.
import { type Cutter, cutter, lineCuts } from './boundaries.js';
import { IntList } from './int-list.js';

const continues = /^([)\]{}.]|(else|elif|elsif|except|finally|catch|rescue|ensure|end|fi|done|esac|where)\b)/;
// Comments, decorators and attributes belong to the definition under them.
const leadsIn = /^(\/\/|\/\*|\*|#(?!include|define|endif)|--|;;|@|\[[A-Z]|template\b)/;

/** The starts of the outermost definitions or statements: those of a file, or else the members of its one class. */
const definitions = cutter(function* (text) {
  const starts = new IntList();
  let leastIndent = Number.POSITIVE_INFINITY;
  let previous = '';
  let isLeading = false;
  for (const { 0: line, index } of text.matchAll(/^.*$/gm)) {
    const code = line.trimStart();
    const indent = line.length - code.length;
    if (code && index > 0 && !isLeading && !continues.test(code) && !/[,(\\=]$/.test(previous)) {
      if (indent < leastIndent) starts.length = 0;
      leastIndent = Math.min(leastIndent, indent);
      if (indent === leastIndent) starts.push(index);
    }
    isLeading = leadsIn.test(code);
    previous = code.trimEnd();
    yield undefined;
  }
  for (let at = 0; at < starts.length; at++) yield starts.get(at);
});

/** Namespace, class, method and block, and then by lines. */
export const codeCuts: Cutter[] = [definitions, definitions, definitions, definitions, ...lineCuts];
