import { Library } from './components/library';
import { Questions } from './components/questions';

export const dynamic = 'force-dynamic';

export default function Page() {
  return (
    <div className="app">
      <aside>
        <h1>pg-rag</h1>
        <a className="to-search" href="/search">
          Open the search page
        </a>
        <Library />
        <p className="setup">
          {process.env.DATABASE_URL ? 'Your Postgres' : 'Embedded Postgres'}
          <br />
          {process.env.OPENAI_API_KEY
            ? 'OpenAI embeddings and answers'
            : 'hashEmbedder: it matches spelling, not meaning'}
        </p>
      </aside>
      <Questions />
    </div>
  );
}
