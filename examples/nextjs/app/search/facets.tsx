import type { SearchPage } from 'pg-rag';
import { facets, type SearchState } from '../../lib/search-state';

type Props = {
  counts: SearchPage['facets'];
  chosen: SearchState['chosen'];
  onChange: (chosen: SearchState['chosen']) => void;
};

export function Facets({ counts, chosen, onChange }: Props) {
  return Object.entries(facets).map(([field, label]) => {
    const ticked = chosen[field] ?? [];
    const rows = new Map<string, number | undefined>();
    for (const { value, count } of counts[field] ?? []) rows.set(String(value), (rows.get(String(value)) ?? 0) + count);
    // A ticked value stays even when it has no count, so that it can be unticked.
    for (const value of ticked) rows.set(value, rows.get(value));
    if (rows.size === 0) return null;
    const toggle = (value: string) =>
      onChange({ ...chosen, [field]: ticked.includes(value) ? ticked.filter((v) => v !== value) : [...ticked, value] });
    return (
      <fieldset key={field}>
        <legend>{label}</legend>
        {Array.from(rows, ([value, count]) => (
          <label key={value}>
            <input type="checkbox" checked={ticked.includes(value)} onChange={() => toggle(value)} />
            <span>{value}</span> <small>{count}</small>
          </label>
        ))}
      </fieldset>
    );
  });
}
