//! Checks requests against their services' JSON Schemas.
//!
//! A validator can be neither interrupted nor saved from a deep recursion, so a schema is measured
//! before it is compiled, and all the work is kept off the thread that commits.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use betroth_commit::Refusal;
use boon::{CompileError, Compiler, SchemaIndex, SchemeUrlLoader, ValidationError};
use bytes::Bytes;
use serde_json::Value;
use tokio::sync::{Semaphore, oneshot};

const MAX_SCHEMA_BYTES: usize = 64 << 10;
/// Both hold with each `$ref` replaced by what it points to.
const MAX_SCHEMA_VALUES: usize = 10_000;
const MAX_SCHEMA_DEPTH: usize = 48;
/// Each may cost the validator an error, which is far larger than the value.
const MAX_REQUEST_VALUES: usize = 100_000;
/// Of the two counts multiplied, since each part of a schema may find fault with each value.
const MAX_PAIRS: usize = 4_000_000;
const PROBLEMS_TOLD: usize = 5;
const PROBLEM_CHARS: usize = 200;
const CHECKS_AT_ONCE: usize = 2;
/// In a debug build the deepest schema needs between 2 and 8 MiB, which is more than tokio gives.
const STACK_BYTES: usize = 32 << 20;
const LOCATION: &str = "betroth:///schema";

pub(super) struct Schemas {
    by_service: Mutex<HashMap<String, Arc<Schema>>>,
    turns: Arc<Semaphore>,
}

impl Default for Schemas {
    fn default() -> Schemas {
        Schemas { by_service: Mutex::default(), turns: Semaphore::new(CHECKS_AT_ONCE).into() }
    }
}

impl Schemas {
    fn by_service(&self) -> MutexGuard<'_, HashMap<String, Arc<Schema>>> {
        self.by_service.lock().expect("a panic ends the process")
    }

    pub fn retain(&self, is_service: impl Fn(&str) -> bool) {
        self.by_service().retain(|service, _| is_service(service));
    }

    /// Refuses a schema that could not be used.
    pub async fn vet(&self, service: &str, text: &Arc<str>) -> Result<(), Refusal> {
        self.compiled(service, text).await.map(drop)
    }

    pub async fn check(&self, service: &str, text: &Arc<str>, body: Bytes) -> Result<(), Refusal> {
        let schema = self.compiled(service, text).await?;
        self.aside(move || schema.check(&body)).await?.map_err(|why| {
            Refusal::Invalid(format!("the request does not fit the schema of {service}: {why}"))
        })
    }

    async fn compiled(&self, service: &str, text: &Arc<str>) -> Result<Arc<Schema>, Refusal> {
        if let Some(schema) = self.by_service().get(service).filter(|known| known.text == *text) {
            return Ok(schema.clone());
        }
        let text = text.clone();
        let schema = self.aside(|| Schema::compile(text)).await?.map(Arc::new).map_err(|why| {
            Refusal::Invalid(format!("the schema of {service} cannot be used: {why:.1000}"))
        })?;
        self.by_service().insert(service.to_owned(), schema.clone());
        Ok(schema)
    }

    async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let turn = self.turns.clone().acquire_owned().await;
        let (done, result) = oneshot::channel();
        let thread = thread::Builder::new().name("schema".to_owned()).stack_size(STACK_BYTES);
        let started = thread.spawn(move || {
            let _turn = turn;
            _ = done.send(work());
        });
        let failed = |why: String| Refusal::Unavailable(format!("cannot check a schema: {why}"));
        started.map_err(|error| failed(error.to_string()))?;
        result.await.map_err(|error| failed(error.to_string()))
    }
}

struct Schema {
    text: Arc<str>,
    compiled: boon::Schemas,
    index: SchemaIndex,
    max_request_values: usize,
}

impl Schema {
    fn compile(text: Arc<str>) -> Result<Schema, String> {
        if text.len() > MAX_SCHEMA_BYTES {
            return Err(format!("it is larger than {} KiB", MAX_SCHEMA_BYTES >> 10));
        }
        let root = serde_json::from_str(&text).map_err(|why| format!("it is not JSON: {why}"))?;
        let mut values = 0;
        measure(&root, &root, 0, &mut values)?;
        let max_request_values = MAX_REQUEST_VALUES.min(MAX_PAIRS / values);
        let (mut compiler, mut compiled) = (Compiler::new(), boon::Schemas::new());
        // The default loader reads files. This one knows no scheme.
        compiler.use_loader(Box::new(SchemeUrlLoader::new()));
        let explain = |error| match error {
            CompileError::ValidationError { src, .. } => describe(&src),
            error => format!("{error:#}"),
        };
        compiler.add_resource(LOCATION, root).map_err(explain)?;
        let index = compiler.compile(LOCATION, &mut compiled).map_err(explain)?;
        Ok(Schema { text, compiled, index, max_request_values })
    }

    fn check(&self, body: &[u8]) -> Result<(), String> {
        let request =
            serde_json::from_slice(body).map_err(|why| format!("it is not JSON: {why}"))?;
        count(&request, self.max_request_values, &mut 0)?;
        self.compiled.validate(&request, self.index).map_err(|error| describe(&error))
    }
}

fn children(value: &Value) -> impl Iterator<Item = &Value> {
    let members = value.as_object().into_iter().flat_map(|object| object.values());
    members.chain(value.as_array().into_iter().flatten())
}

/// Walks a schema as a validator could, and refuses whatever would hide where a reference leads.
fn measure(root: &Value, value: &Value, depth: usize, values: &mut usize) -> Result<(), String> {
    *values += 1;
    if depth > MAX_SCHEMA_DEPTH {
        return Err(format!("it is recursive, or more than {MAX_SCHEMA_DEPTH} levels deep"));
    }
    if *values > MAX_SCHEMA_VALUES {
        return Err(format!("it has more than {MAX_SCHEMA_VALUES} values, counting each `$ref`"));
    }
    let has = |keyword: &&str| value[*keyword].is_string();
    if let Some(keyword) = ["$dynamicRef", "$recursiveRef"].into_iter().find(has) {
        return Err(format!("`{keyword}` is not supported"));
    }
    let is_draft_4 = root["$schema"].as_str().is_some_and(|draft| draft.contains("draft-04"));
    let id = if is_draft_4 { "id" } else { "$id" };
    if let Some(keyword) = [id, "$schema"].into_iter().find(has).filter(|_| depth > 0) {
        return Err(format!("it is recursive, or has `{keyword}` below its top level"));
    }
    if let Some(reference) = value["$ref"].as_str() {
        let is_plain = !reference.contains(|c: char| c == '%' || c.is_control());
        let pointer = reference.strip_prefix('#').filter(|_| is_plain);
        let target = pointer.and_then(|pointer| root.pointer(pointer)).ok_or_else(|| {
            format!("`$ref` must point into the schema, as #/$defs/item does; {reference} does not")
        })?;
        measure(root, target, depth + 1, values)?;
    }
    children(value).try_for_each(|child| measure(root, child, depth + 1, values))
}

fn count(value: &Value, most: usize, values: &mut usize) -> Result<(), String> {
    *values += 1;
    if *values > most {
        return Err(format!("it has more than the {most} values that this schema can check"));
    }
    // The validator would let such a number pass any `maximum`.
    if value.is_number() && value.as_f64().is_none() {
        return Err("it has a number that is too large to compare".to_owned());
    }
    children(value).try_for_each(|child| count(child, most, values))
}

/// The first few of the innermost problems, which are the ones that say what to change.
fn describe(error: &ValidationError<'_, '_>) -> String {
    let (mut unseen, mut problems) = (vec![error], Vec::new());
    while let Some(error) = unseen.pop().filter(|_| problems.len() < PROBLEMS_TOLD) {
        unseen.extend(error.causes.iter().rev());
        if error.causes.is_empty() {
            let problem = match error.instance_location.to_string() {
                place if place.is_empty() => error.kind.to_string(),
                place => format!("at {place}, {}", error.kind),
            };
            problems.push(format!("{problem:.PROBLEM_CHARS$}"));
        }
    }
    problems.join("; ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn compile(schema: Value) -> Result<Schema, String> {
        Schema::compile(schema.to_string().into())
    }

    #[test]
    fn a_refusal_says_where_and_why() {
        let schema = json!({
            "properties": { "count": { "$ref": "#/$defs/few" } },
            "required": ["item"],
            "$defs": { "few": { "maximum": 9 } },
        });
        let schema = compile(schema).unwrap();
        assert_eq!(schema.check(br#"{"item": 1, "count": 9}"#), Ok(()));
        let why = schema.check(br#"{"count": 10}"#).unwrap_err();
        assert!(why.contains("'item'") && why.contains("at /count, "), "{why}");
        assert!(schema.check(br#"{"item": 1, "count": 1e999}"#).is_err());
        assert!(schema.check(b"\xff").is_err());
        assert!(schema.check(json!(vec![0; MAX_REQUEST_VALUES]).to_string().as_bytes()).is_err());
    }

    #[test]
    fn no_file_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let draft = json!({ "$schema": "https://json-schema.org/draft/2020-12/schema" });
        std::fs::write(&file, draft.to_string()).unwrap();
        assert!(compile(draft).is_ok());
        for keyword in ["$ref", "$schema", "$dynamicRef"] {
            let url = format!("file://{}", file.path().display());
            assert!(compile(json!({ keyword: url })).is_err(), "{keyword}");
        }
    }

    #[test]
    fn a_schema_cannot_make_a_check_endless() {
        assert!(compile(json!({ "items": { "$ref": "#" } })).is_err());
        let doubling = (0..14).map(|level| {
            let next = json!({ "$ref": format!("#/$defs/{}", level + 1) });
            (level.to_string(), json!({ "allOf": [next, next] }))
        });
        let defs: Value = doubling.chain([("14".to_owned(), json!(true))]).collect();
        let why = compile(json!({ "$defs": defs })).err().unwrap();
        assert!(why.contains("values"), "{why}");
    }

    #[test]
    fn a_larger_schema_takes_smaller_requests() {
        let strings = json!({ "items": { "type": "string" } });
        let schema = compile(json!({ "allOf": vec![strings; 2000] })).unwrap();
        let check = |request: Value| schema.check(request.to_string().as_bytes());
        assert_eq!(check(json!(vec![""; 10])), Ok(()));
        let why = check(json!(vec![""; 1000])).unwrap_err();
        assert!(why.contains("more than the 666 values"), "{why}");
    }

    #[tokio::test]
    async fn the_deepest_schema_fits_the_stack() {
        let nest = |depth| {
            let schema = (0..depth).fold(json!(false), |inner, _| json!({ "items": inner }));
            Arc::<str>::from(schema.to_string())
        };
        let schemas = Schemas::default();
        assert!(schemas.vet("deep", &nest(MAX_SCHEMA_DEPTH + 1)).await.is_err());
        let request = Bytes::from("[".repeat(100) + &"]".repeat(100));
        let refusal = schemas.check("deep", &nest(MAX_SCHEMA_DEPTH), request).await.unwrap_err();
        assert!(refusal.to_string().contains("does not fit"), "{refusal}");
    }
}
