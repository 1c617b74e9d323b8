//! Conditions on the fields of a predicate.

use davit_base::{Error, Pattern, Result};
use serde_json::Value;

/// Where SLSA provenance v1 and v0.2 name the builder.
const BUILDER: [&str; 2] = ["runDetails.builder.id", "builder.id"];

/// Where GitHub's provenance names the workflow's `repository` and `ref`.
const WORKFLOW: &str = "buildDefinition.externalParameters.workflow";

/// Where other builders name both in one URI.
const SOURCE_URI: [&str; 2] = ["buildDefinition.externalParameters.configSource.uri", "invocation.configSource.uri"];

pub struct FieldCondition {
    /// A dotted path in the predicate, or `builder`, `source_repository` or `source_ref`.
    field: String,
    pattern: Pattern,
}

impl FieldCondition {
    pub fn new(field: &str, pattern: &str) -> Result<Self> {
        // Most likely a variable that was not set.
        if field.is_empty() || pattern.is_empty() {
            return Err(Error::usage(format!("the attestation condition `{field}={pattern}` has an empty side")));
        }
        Ok(Self { field: field.to_owned(), pattern: Pattern::new(pattern) })
    }

    pub fn check(&self, predicate: &Value) -> Result<()> {
        let Self { field, pattern } = self;
        let actual = match field.as_str() {
            "builder" => BUILDER.iter().find_map(|path| text_at(predicate, path)),
            "source_repository" => source(predicate).map(|source| source.repository),
            "source_ref" => source(predicate).and_then(|source| source.git_ref),
            path => text_at(predicate, path),
        };
        match actual {
            Some(actual) if pattern.matches(&actual) => Ok(()),
            Some(actual) => Err(Error::verification(format!("its {field} is {actual:.300}, not {pattern}"))),
            None => Err(Error::verification(format!("its predicate states no {field}"))),
        }
    }
}

struct Source {
    repository: String,
    git_ref: Option<String>,
}

fn source(predicate: &Value) -> Option<Source> {
    if let Some(workflow) = value_at(predicate, WORKFLOW) {
        return Some(Source { repository: text_at(workflow, "repository")?, git_ref: text_at(workflow, "ref") });
    }

    // As in `git+https://host/owner/name@refs/heads/main`. An `@` before the path belongs to a user name.
    let uri = SOURCE_URI.iter().find_map(|path| text_at(predicate, path))?;
    let uri = uri.strip_prefix("git+").unwrap_or(&uri);
    let host_start = uri.find("://").map_or(0, |scheme_end| scheme_end + 3);
    let path_start = host_start + uri[host_start..].find('/')?;
    let (repository, git_ref) = match uri[path_start..].find(['@', '#']) {
        Some(mark) => (&uri[..path_start + mark], Some(uri[path_start + mark + 1..].to_owned())),
        None => (uri, None),
    };
    Some(Source { repository: repository.strip_suffix(".git").unwrap_or(repository).to_owned(), git_ref })
}

/// A string, a number or a boolean, as text.
fn text_at(value: &Value, path: &str) -> Option<String> {
    match value_at(value, path)? {
        Value::String(text) => Some(text.clone()),
        scalar @ (Value::Number(_) | Value::Bool(_)) => Some(scalar.to_string()),
        _ => None,
    }
}

/// A number in the path indexes a list. A key may have dots of its own.
fn value_at<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    let child = |key: &str| match value {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        other => other.get(key),
    };
    let nested = || path.match_indices('.').find_map(|(dot, _)| value_at(child(&path[..dot])?, &path[dot + 1..]));
    nested().or_else(|| child(path))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_named_fields_are_found_in_both_versions_of_provenance() {
        let repository = "https://git.example/acme/app";
        let v1 = json!({
            "runDetails": {"builder": {"id": "https://ci.example/b"}},
            "buildDefinition": {"externalParameters": {"workflow": {"repository": repository, "ref": "refs/tags/v1"}}},
        });
        let v02 = json!({
            "builder": {"id": "https://ci.example/b"},
            "invocation": {"configSource": {"uri": format!("git+{repository}@refs/tags/v1")}},
        });
        for (field, pattern, passes) in [
            ("builder", "https://ci.example/*", true),
            ("builder", "https://ci.example", false),
            ("source_repository", repository, true),
            ("source_repository", "https://git.example/*", false),
            ("source_ref", "refs/tags/v*", true),
            ("source_ref", "refs/heads/*", false),
            ("absent", "*", false),
        ] {
            for predicate in [&v1, &v02] {
                let outcome = FieldCondition::new(field, pattern).unwrap().check(predicate);
                assert_eq!(outcome.is_ok(), passes, "{field}={pattern} in {predicate}");
            }
        }
    }

    #[test]
    fn a_branch_name_cannot_pose_as_another_ref() {
        let predicate =
            json!({"invocation": {"configSource": {"uri": "git+ssh://git@host/a@refs/heads/x@refs/tags/v1"}}});
        let source = source(&predicate).unwrap();
        assert_eq!(source.repository, "ssh://git@host/a");
        assert_eq!(source.git_ref.unwrap(), "refs/heads/x@refs/tags/v1");
    }

    #[test]
    fn a_path_goes_through_lists_and_dotted_keys_to_a_scalar() {
        let predicate = json!({"runs": [{"tool.name": "scan", "critical": 0}]});
        assert_eq!(text_at(&predicate, "runs.0.tool.name").unwrap(), "scan");
        assert_eq!(text_at(&predicate, "runs.0.critical").unwrap(), "0");
        assert_eq!(text_at(&predicate, "runs.0"), None);
    }
}
