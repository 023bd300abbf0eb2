/** Some servers put a model's reasoning first, in <think> tags. Its draft citations must not count. */
export function withoutThinking(): (piece: string, isLast: boolean) => string {
  let held: string | undefined = '';
  return (piece, isLast) => {
    if (held === undefined) return piece;
    held += piece;
    const rest = held.replace(/^\s*<think>[\s\S]*?(<\/think>\s*|$)/, '');
    if (!isLast && '<think>'.startsWith(rest.trimStart())) return '';
    held = undefined;
    return rest;
  };
}
