/**
 * Whether a finish reason says that the model ended by itself. Servers keep inventing reasons for cutting an answer, so
 * the few words for a whole one are listed, and any other counts as a cut.
 */
export const isNaturalEnd = (reason: string): boolean =>
  /^(stop(sequence|words?|str(ing)?(found)?)?|eos(token|found)?|end(id|(of)?(turn|text|sequence))?|completed?|finish(ed)?|done|normal)$/i.test(
    reason.replace(/[ _-]/g, ''),
  );

/** Whether a reason only fills the field, as some servers' do in every piece before the last. */
export const isPlaceholder = (reason: string): boolean =>
  /^(|null|none|unknown|not_finished|\w*unspecified)$/i.test(reason);

/** What went wrong, to follow "The answer of a model". */
export function describeCut(reason: string, providersWord = reason): string {
  const named = `(finish reason: ${providersWord.replace(/[^\w :.-]/g, '?').slice(0, 80)})`;
  if (/length$|^max_tokens$/i.test(reason))
    return `reached its token limit ${named}. Raise maxOutputTokens, which reasoning also uses up.`;
  if (/^content.filter/i.test(reason)) return `was stopped by the provider's content filter ${named}.`;
  return `broke off ${named}. Ask again.`;
}
