// Our own reading of results, because an app may have replaced its driver's parsers.
import type { Row } from '../driver.js';

export interface Field {
  name: string;
  dataTypeID: number;
}

// By OID: boolean, int2, int4, json, float4, float8 and jsonb.
const parsers: Record<number, (text: string) => unknown> = {
  16: (text) => text === 't',
  21: Number,
  23: Number,
  114: JSON.parse,
  700: Number,
  701: Number,
  3802: JSON.parse,
};

export const parserFor = (oid: number): ((text: string) => unknown) => parsers[oid] ?? String;

export function toRow(fields: Field[], cells: (string | null)[]): Row {
  const row: Row = {};
  fields.forEach(({ name, dataTypeID }, at) => {
    const text = cells[at] ?? null;
    row[name] = text === null ? null : parserFor(dataTypeID)(text);
  });
  return row;
}
