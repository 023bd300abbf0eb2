// Source code of any language, cut by its indentation.
import { type FindCuts, lineCuts } from './boundaries.js';

const continues = /^([)\]{}.]|(else|elif|elsif|except|finally|catch|rescue|ensure|end|fi|done|esac|where)\b)/;
// Comments, decorators and attributes belong to the definition under them.
const leadsIn = /^(\/\/|\/\*|\*|#(?!include|define|endif)|--|;;|@|\[[A-Z]|template\b)/;

/** The starts of the outermost definitions or statements: those of a file, or else the members of its one class. */
const definitions: FindCuts = (text) => {
  const byIndent = new Map<number, number[]>();
  let previous = '';
  let isLeading = false;
  for (const { 0: line, index } of text.matchAll(/^.*$/gm)) {
    const code = line.trimStart();
    const indent = line.length - code.length;
    if (code && index > 0 && !isLeading && !continues.test(code) && !/[,(\\=]$/.test(previous)) {
      if (!byIndent.has(indent)) byIndent.set(indent, []);
      byIndent.get(indent)!.push(index);
    }
    isLeading = leadsIn.test(code);
    previous = code.trimEnd();
  }
  return byIndent.get(Math.min(...byIndent.keys())) ?? [];
};

/** Namespace, class, method and block, and then by lines. */
export const codeCuts: FindCuts[] = [definitions, definitions, definitions, definitions, ...lineCuts];
