SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
SET LOCAL lock_timeout = '10s';
--> statement-breakpoint
LOCK TABLE "rag"."collections", "rag"."chunks" IN SHARE UPDATE EXCLUSIVE MODE;
--> statement-breakpoint
SET LOCAL lock_timeout = '250ms';
--> statement-breakpoint
ALTER TABLE "rag"."collections" ADD COLUMN "analysis" integer DEFAULT 1 NOT NULL;--> statement-breakpoint
ALTER TABLE "rag"."collections" ADD COLUMN "unfinished" jsonb;
--> statement-breakpoint
ALTER TABLE "rag"."chunks" ADD COLUMN "stop_words" "tsvector";--> statement-breakpoint
INSERT INTO "rag"."options" VALUES ('migration 1797757552950', 'compatible');
