/** Metadata when a collection declares no type for it. */
export type Metadata = Record<string, unknown>;

// Dates are stored as ISO strings, so either form may be compared with them.
type Comparable<Value> = Value extends number ? number : Value extends string | Date ? string | Date : never;
// A field that holds any string may hold a date, and a date that was read back is a string.
type Operand<Value> = Exclude<Value | DatesAsStrings<Value>, undefined> | (string extends Value ? Date : never);
type Item<Value> = Value extends readonly (infer Each)[] ? Operand<Each> | readonly Operand<Each>[] : never;
type Items<Value> = Value extends readonly (infer Each)[] ? readonly Operand<Each>[] : never;

/** The operators on one metadata field. Several together must all hold. */
export interface FieldOperators<Value> {
  $eq?: Operand<Value>;
  $ne?: Operand<Value>;
  $gt?: Comparable<Value>;
  $gte?: Comparable<Value>;
  $lt?: Comparable<Value>;
  $lte?: Comparable<Value>;
  $in?: readonly Operand<Value>[];
  $nin?: readonly Operand<Value>[];
  $exists?: boolean;
  /** The field is an array that holds this item, or all of these items. */
  $contains?: Item<Value>;
  /** The field is an array that holds at least one of these items. */
  $containsAny?: Items<Value>;
}

type Branch<Value> = Exclude<Extract<Value, object>, readonly unknown[] | Date>;

/** The keys of `Meta`, and dotted paths into its nested objects. */
export type MetadataPath<Meta, Depth extends unknown[] = []> = Depth['length'] extends 6
  ? never
  : Meta extends unknown
    ? {
        [Key in keyof Meta & string]-?: Key | `${Key}.${MetadataPath<Branch<Meta[Key]>, [...Depth, 0]>}`;
      }[keyof Meta & string]
    : never;

type ValueAt<Meta, Path> = Meta extends unknown
  ? Path extends `${infer Key}.${infer Rest}`
    ? Key extends keyof Meta
      ? unknown extends Meta[Key]
        ? unknown
        : ValueAt<Branch<Meta[Key]>, Rest>
      : never
    : Path extends keyof Meta
      ? Meta[Path]
      : never
  : never;

type Condition<Value> = unknown extends Value ? unknown : Operand<Value> | FieldOperators<Value>;

/** A condition on document metadata. Its keys must all hold. */
export type Filter<Meta = Metadata> = (string extends keyof Meta
  ? { [path: string]: unknown }
  : { [Path in MetadataPath<Meta>]?: Condition<ValueAt<Meta, Path>> } & {
      [escaped: `${string}\\.${string}`]: unknown;
    }) & {
  $and?: readonly Filter<Meta>[];
  $or?: readonly Filter<Meta>[];
  $not?: Filter<Meta>;
};

// Plain arrays are spelt out, because mapping over them would never end for a recursive type.
type DatesAsStrings<Value> = Value extends Date
  ? string
  : Value extends string | number | boolean
    ? Value
    : Value extends readonly (infer Each)[]
      ? Each[] extends Value
        ? Value extends unknown[]
          ? DatesAsStrings<Each>[]
          : readonly DatesAsStrings<Each>[]
        : { [Key in keyof Value]: DatesAsStrings<Value[Key]> }
      : Value extends object
        ? { [Key in keyof Value]: DatesAsStrings<Value[Key]> }
        : Value;

// While `Meta` is a type parameter, TypeScript passes over a branch that is `any`, and so takes `Stored<Meta>` for
// `Meta`. A plain conditional type would fit neither way in generic code. No value ever gets the type `any`.
// biome-ignore lint/suspicious/noExplicitAny: it is only a key, which picks the index signature below
type Form<Meta> = [Meta] extends [DatesAsStrings<Meta>] ? 'same' : any;

/** Metadata as it is read back: each `Date`, at any depth, is an ISO string. */
export type Stored<Meta> = ({ same: Meta } & { [other: string]: DatesAsStrings<Meta> })[Form<Meta>];
