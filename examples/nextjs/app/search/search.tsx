'use client';
import { useSearchParams } from 'next/navigation';
import type { SearchPage } from 'pg-rag';
import { type FormEvent, useEffect, useRef, useState } from 'react';
import { fromParams, pageSize, type SearchState, toParams } from '../../lib/search-state';
import { Facets } from './facets';
import { Result } from './result';
import { useKeyboard } from './use-keyboard';
import { useResults } from './use-results';

const debounceMs = 150;

const describeTotal = ({ total, totalIsExact }: SearchPage): string =>
  `${total.toLocaleString('en')}${totalIsExact ? '' : '+'} ${total === 1 ? 'document' : 'documents'}`;

export function Search() {
  const [state, setState] = useState(fromParams(useSearchParams()));
  const box = useRef<HTMLInputElement>(null);
  const main = useRef<HTMLElement>(null);
  const typing = useRef<ReturnType<typeof setTimeout>>(undefined);
  const reply = useResults(state);

  /** Typing replaces the history's entry. A facet or a page adds one, so that Back undoes it. */
  function go(change: Partial<SearchState>, how: 'pushState' | 'replaceState') {
    clearTimeout(typing.current);
    const next = { ...state, query: box.current!.value, page: 1, ...change };
    history[how](null, '', `${location.pathname}?${toParams(next)}`.replace(/\?$/, ''));
    setState(next);
  }

  function searchSoon() {
    clearTimeout(typing.current);
    typing.current = setTimeout(() => go({}, 'replaceState'), debounceMs);
  }

  function searchNow(event: FormEvent) {
    event.preventDefault();
    go({}, 'replaceState');
  }

  function turnTo(page: number) {
    go({ page }, 'pushState');
    // The focus follows the eye to the top. In the box it would open a phone's keyboard.
    main.current!.focus({ preventScroll: true });
    scrollTo(0, 0);
  }

  useKeyboard(box, () => {
    box.current!.value = '';
    go({ chosen: {} }, 'replaceState');
  });

  useEffect(() => {
    function restore() {
      clearTimeout(typing.current);
      const restored = fromParams(new URLSearchParams(location.search));
      box.current!.value = restored.query;
      setState(restored);
    }
    addEventListener('popstate', restore);
    return () => {
      removeEventListener('popstate', restore);
      clearTimeout(typing.current);
    };
  }, []);

  const isBlank = !state.query.trim();
  const isLoading = !isBlank && reply?.state !== state;
  const isFiltered = Object.values(state.chosen).some((values) => values.length > 0);
  const found = reply?.page;
  const page = reply?.state.page ?? 1;
  const pages = Math.ceil((found?.total ?? 0) / pageSize);

  return (
    <div className="search">
      <header>
        <h1>pg-rag</h1>
        <search>
          <form onSubmit={searchNow}>
            <input
              ref={box}
              type="search"
              name="q"
              aria-label="Search"
              aria-keyshortcuts="/"
              placeholder="Search your files"
              autoComplete="off"
              spellCheck={false}
              // biome-ignore lint/a11y/noAutofocus: searching is all that this page does
              autoFocus
              defaultValue={state.query}
              onChange={searchSoon}
            />
          </form>
        </search>
        <a href="/">Upload and ask</a>
      </header>
      <section className="facets" aria-label="Filters">
        <Facets counts={found?.facets ?? {}} chosen={state.chosen} onChange={(chosen) => go({ chosen }, 'pushState')} />
        {isFiltered && (
          <button type="button" onClick={() => go({ chosen: {} }, 'pushState')}>
            Clear filters
          </button>
        )}
      </section>
      <main ref={main} tabIndex={-1}>
        <div className="summary">
          <output>{found ? describeTotal(found) : isLoading && 'Searching…'}</output>
          <span className="keys">
            <kbd>/</kbd> search <kbd>↑</kbd>
            <kbd>↓</kbd> move <kbd>Enter</kbd> open <kbd>Esc</kbd> clear
          </span>
        </div>
        {isBlank && (
          <p className="empty">
            Type to search. Put a <code>"phrase in quotes"</code>, or leave out a <code>-word</code>.
          </p>
        )}
        {reply?.error && (
          <p className="notice" role="alert">
            {reply.error}
            <button type="button" onClick={() => go({}, 'replaceState')}>
              Try again
            </button>
          </p>
        )}
        {found?.total === 0 && (
          <p className="empty">
            Nothing matches “{reply?.state.query.trim()}”. Try fewer words{isFiltered && ', or clear the filters'}.
          </p>
        )}
        {pages > 0 && page > pages && <p className="empty">The results end on page {pages}.</p>}
        <ol className="results" aria-label="Results" aria-busy={isLoading} start={(page - 1) * pageSize + 1}>
          {found?.documents.map((document) => (
            <Result key={document.id} {...document} />
          ))}
        </ol>
        {pages > 0 && (pages > 1 || page > 1) && (
          <nav aria-label="Pages">
            <button type="button" disabled={page === 1} onClick={() => turnTo(Math.min(page - 1, pages))}>
              Previous
            </button>
            <span>{`Page ${page} of ${pages}`}</span>
            <button type="button" disabled={page >= pages} onClick={() => turnTo(page + 1)}>
              Next
            </button>
          </nav>
        )}
      </main>
    </div>
  );
}
