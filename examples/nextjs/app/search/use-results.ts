import type { SearchPage } from 'pg-rag';
import { useEffect, useState } from 'react';
import { type SearchState, toParams } from '../../lib/search-state';

type Reply = { state: SearchState; page?: SearchPage; error?: string };

async function request(state: SearchState, signal: AbortSignal): Promise<Reply> {
  try {
    const response = await fetch(`/api/search?${toParams(state)}`, { signal });
    const body = await response.json();
    return response.ok ? { state, page: body } : { state, error: body.message };
  } catch {
    return { state, error: 'The server did not answer.' };
  }
}

/** The latest reply, with the state that it answers. It stays until the next one arrives, so the page does not flicker. */
export function useResults(state: SearchState): Reply | undefined {
  const [reply, setReply] = useState<Reply>();
  useEffect(() => {
    if (!state.query.trim()) return setReply(undefined);
    // Cancelling stops the server's work, and keeps a slow reply from replacing a newer one.
    const stale = new AbortController();
    request(state, stale.signal).then((next) => stale.signal.aborted || setReply(next));
    return () => stale.abort();
  }, [state]);
  return reply;
}
