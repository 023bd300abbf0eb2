export type { FileReader, ReadResult } from './custom-readers.js';
export { type DirectoryOptions, type DirectorySource, loadDirectory } from './load-directory.js';
export { type FileDocument, type FileProblem, loadFile, type ReadOptions } from './load-file.js';
export type { RecordFields } from './records.js';
