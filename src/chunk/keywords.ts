/** Text as Postgres's parser should see it, for documents and queries alike: lower-case words between spaces. */
export function keywordText(text: string, _language: string): string {
  return text.toLowerCase().replace(/[^\p{L}\p{N}\p{M}]+/gu, ' ');
}
