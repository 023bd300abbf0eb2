/** Calls back with each event of a JSON Lines response, as it arrives. */
export async function readLines<Event>(response: Response, onEvent: (event: Event) => void): Promise<void> {
  if (!response.ok) throw new Error((await response.json()).message);
  const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    const lines = (rest + next.value).split('\n');
    rest = lines.pop()!;
    for (const line of lines) onEvent(JSON.parse(line));
  }
}
