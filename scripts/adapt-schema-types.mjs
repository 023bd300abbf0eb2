// tsc spells out the tables' types in the terms of Drizzle 0.45, and 1.0 takes other type arguments. This points them
// at aliases that choose by the app's version. Only one branch of each is valid there, which skipLibCheck allows.
import { readFileSync, writeFileSync } from 'node:fs';

const aliases = `
import type { Column } from 'drizzle-orm';
import type { PgColumn, PgTableWithColumns, TableConfig } from 'drizzle-orm/pg-core';
type IsDrizzle1 = 'isAlias' extends keyof TableConfig ? true : false;
interface DataTypes {
    PgBigInt53: 'number int53';
    PgBigInt64: 'bigint int64';
    PgBoolean: 'boolean';
    PgCustomColumn: 'custom';
    PgDoublePrecision: 'number double';
    PgInteger: 'number int32';
    PgJsonb: 'object json';
    PgText: 'string';
    PgTimestamp: 'object date';
    PgUUID: 'string uuid';
}
type DataType<Config> = Config extends { columnType: infer Type extends keyof DataTypes } ? DataTypes[Type]
    : Config extends { baseColumn: infer Item } ? DataType<Item> : never;
type Config1<Config> = {
    [Key in keyof Config]: Key extends 'dataType' ? DataType<Config> : Key extends 'enumValues' ? undefined : Config[Key];
};
// @ts-ignore
type ArrayItem<Config, Runtime, Extra> = IsDrizzle1 extends true ? Config : Column<Config, Runtime, Extra>;
type SchemaColumn<Config, Runtime, Extra> = IsDrizzle1 extends true
    // @ts-ignore
    ? PgColumn<DataType<Config>, Config1<Config>, {}> : PgColumn<Config, Runtime, Extra>;
// @ts-ignore
type SchemaTable<Config> = PgTableWithColumns<IsDrizzle1 extends true ? Config & { isAlias: false } : Config>;
export {};
`;

const file = 'dist/store/schema.d.ts';
const types = readFileSync(file, 'utf8')
  .replaceAll('import("drizzle-orm").Column<', 'ArrayItem<')
  .replaceAll('import("drizzle-orm/pg-core").PgColumn<', 'SchemaColumn<')
  .replaceAll('import("drizzle-orm/pg-core").PgTableWithColumns<', 'SchemaTable<');
writeFileSync(file, types + aliases);
