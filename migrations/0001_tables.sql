CREATE TABLE "rag"."chunks" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"document_id" text NOT NULL,
	"id" uuid NOT NULL,
	"position" integer NOT NULL,
	"start_offset" integer NOT NULL,
	"end_offset" integer NOT NULL,
	"page" integer,
	"term_count" integer NOT NULL,
	"tsv" "tsvector" NOT NULL,
	"headings" jsonb NOT NULL,
	"table_header" text,
	"space_before" text NOT NULL,
	"text" text NOT NULL,
	CONSTRAINT "chunks_pkey" PRIMARY KEY("collection_id","namespace","document_id","id")
);
--> statement-breakpoint
CREATE TABLE "rag"."claims" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"space_id" integer NOT NULL,
	"content_id" uuid NOT NULL,
	"until" timestamp with time zone NOT NULL,
	"failed" boolean NOT NULL,
	CONSTRAINT "claims_pkey" PRIMARY KEY("collection_id","namespace","space_id","content_id")
);
--> statement-breakpoint
CREATE TABLE "rag"."collections" (
	"id" integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name "rag"."collections_id_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 2147483647 START WITH 1 CACHE 1),
	"name" text NOT NULL,
	"language" text NOT NULL,
	"metric" text NOT NULL,
	"max_tokens" integer NOT NULL,
	"overlap_tokens" integer NOT NULL,
	"previous_language" text,
	"revision" uuid DEFAULT gen_random_uuid() NOT NULL,
	CONSTRAINT "collections_name_unique" UNIQUE("name")
);
--> statement-breakpoint
CREATE TABLE "rag"."documents" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"id" text NOT NULL,
	"chunk_count" integer NOT NULL,
	"metadata" jsonb NOT NULL,
	"content_hash" uuid NOT NULL,
	"updated_at" timestamp with time zone DEFAULT now() NOT NULL,
	"format" text NOT NULL,
	"title" text,
	"text" text NOT NULL,
	CONSTRAINT "documents_pkey" PRIMARY KEY("collection_id","namespace","id")
);
--> statement-breakpoint
CREATE TABLE "rag"."embeddings" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"document_id" text NOT NULL,
	"chunk_id" uuid NOT NULL,
	"space_id" integer NOT NULL,
	"embedding" halfvec NOT NULL,
	CONSTRAINT "embeddings_pkey" PRIMARY KEY("collection_id","namespace","document_id","chunk_id","space_id")
);
--> statement-breakpoint
CREATE TABLE "rag"."options" (
	"name" text PRIMARY KEY NOT NULL,
	"value" text NOT NULL
);
--> statement-breakpoint
CREATE TABLE "rag"."query_log" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"at" timestamp with time zone DEFAULT now() NOT NULL,
	"id" uuid DEFAULT gen_random_uuid() NOT NULL,
	"question" text,
	"best_similarity" double precision,
	"hits" jsonb NOT NULL,
	"passages" jsonb,
	"duration_ms" double precision NOT NULL,
	CONSTRAINT "query_log_pkey" PRIMARY KEY("collection_id","namespace","at","id")
);
--> statement-breakpoint
CREATE TABLE "rag"."spaces" (
	"id" integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name "rag"."spaces_id_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 2147483647 START WITH 1 CACHE 1),
	"collection_id" integer NOT NULL,
	"embedder" text NOT NULL,
	"dimensions" integer NOT NULL,
	"state" text NOT NULL,
	"index" jsonb,
	CONSTRAINT "spaces_embedder_unique" UNIQUE("collection_id","embedder","dimensions")
);
--> statement-breakpoint
CREATE TABLE "rag"."terms" (
	"collection_id" integer NOT NULL,
	"namespace" text NOT NULL,
	"term" text collate "C" NOT NULL,
	"chunk_count" bigint NOT NULL,
	"term_count" bigint NOT NULL
);
--> statement-breakpoint
ALTER TABLE "rag"."chunks" ADD CONSTRAINT "chunks_document_fk" FOREIGN KEY ("collection_id","namespace","document_id") REFERENCES "rag"."documents"("collection_id","namespace","id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
ALTER TABLE "rag"."embeddings" ADD CONSTRAINT "embeddings_chunk_fk" FOREIGN KEY ("collection_id","namespace","document_id","chunk_id") REFERENCES "rag"."chunks"("collection_id","namespace","document_id","id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
ALTER TABLE "rag"."spaces" ADD CONSTRAINT "spaces_collection_id_collections_id_fk" FOREIGN KEY ("collection_id") REFERENCES "rag"."collections"("id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "chunks_content_idx" ON "rag"."chunks" USING btree ("id","collection_id","namespace","document_id");--> statement-breakpoint
CREATE INDEX "chunks_tsv_idx" ON "rag"."chunks" USING gin ("tsv");--> statement-breakpoint
CREATE INDEX "documents_metadata_idx" ON "rag"."documents" USING gin ("metadata" jsonb_path_ops) WITH (fastupdate=false);--> statement-breakpoint
CREATE INDEX "terms_term_idx" ON "rag"."terms" USING btree ("collection_id","namespace","term");--> statement-breakpoint
CREATE INDEX "terms_totals_idx" ON "rag"."terms" USING btree ("collection_id","namespace") WHERE term = '';