import { failed, searchOptions, uploads } from '../../../lib/rag';
import { searchPage } from '../../../lib/search';
import { fromParams } from '../../../lib/search-state';

/** A page of documents, for the search page. */
export function GET(request: Request) {
  return searchPage(fromParams(new URL(request.url).searchParams), request.signal).then(
    (page) => Response.json(page),
    failed,
  );
}

/** Passages, for the page that asks. */
export async function POST(request: Request) {
  try {
    const { question } = await request.json();
    return Response.json(
      await (await uploads()).search(String(question), { ...searchOptions, signal: request.signal }),
    );
  } catch (error) {
    return failed(error);
  }
}
