-- Storage settings that a Drizzle schema cannot express. What a search reads for every candidate stays in the row.
ALTER TABLE "rag"."embeddings" ALTER COLUMN "embedding" SET STORAGE MAIN, SET (toast_tuple_target = 8160);
--> statement-breakpoint
ALTER TABLE "rag"."chunks" ALTER COLUMN "tsv" SET STORAGE MAIN, SET (toast_tuple_target = 8160);
--> statement-breakpoint
-- Filters read metadata only, so a long text moves out of line first, and uncompressed, which is faster to write.
ALTER TABLE "rag"."documents" ALTER COLUMN "metadata" SET STORAGE MAIN, ALTER COLUMN "text" SET STORAGE EXTERNAL;
--> statement-breakpoint
-- This table has no primary key. Without a replica identity, a publication FOR ALL TABLES would block its deletes.
ALTER TABLE "rag"."terms" REPLICA IDENTITY FULL;
--> statement-breakpoint
-- No plan depends on statistics of these columns, and gathering them would be most of the work of ANALYZE.
ALTER TABLE "rag"."chunks" ALTER COLUMN "tsv" SET STATISTICS 0, ALTER COLUMN "text" SET STATISTICS 0;
--> statement-breakpoint
ALTER TABLE "rag"."documents" ALTER COLUMN "text" SET STATISTICS 0;
