SELECT pg_advisory_xact_lock(1885827681, 0);
--> statement-breakpoint
SET LOCAL lock_timeout = '10s';
--> statement-breakpoint
LOCK TABLE "rag"."spaces" IN SHARE UPDATE EXCLUSIVE MODE;
--> statement-breakpoint
SET LOCAL lock_timeout = '250ms';
--> statement-breakpoint
CREATE TABLE "rag"."sketches" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"document_id" text NOT NULL,
	"chunk_id" uuid NOT NULL,
	"space_id" integer NOT NULL,
	"bits" "varbit" NOT NULL,
	"metadata" jsonb,
	CONSTRAINT "sketches_pkey" PRIMARY KEY("collection_id","namespace","document_id","chunk_id","space_id")
);
--> statement-breakpoint
ALTER TABLE "rag"."spaces" ADD COLUMN "center" text;--> statement-breakpoint
CREATE INDEX "sketches_metadata_idx" ON "rag"."sketches" USING gin ("metadata" jsonb_path_ops) WITH (fastupdate=false);--> statement-breakpoint
CREATE INDEX "sketches_large_idx" ON "rag"."sketches" USING btree ("collection_id","namespace") WHERE metadata is null;
--> statement-breakpoint
SELECT "rag"."adopt_table"('rag.sketches');
--> statement-breakpoint
INSERT INTO "rag"."options" VALUES ('migration 1797758952652', 'compatible');
