//! Fills an agent type's variables in, and checks all that can be checked with no network.

use std::collections::BTreeMap;
use std::time::Duration;

use davit_base::{Error, Id, Result, units::HumanDuration};
use davit_oci::{Location, Reference};

use super::{AgentType, CommandEntry, PackageEntry};
use crate::record::Executables;
use crate::template::{Command, Scope, Template};

/// Enough to migrate data or compile a module, and short enough that a hung command is noticed the same hour.
const HOOK_TIMEOUT: HumanDuration = HumanDuration(Duration::from_secs(300));

/// One package to install.
#[derive(Clone, Debug)]
pub struct PackageSpec {
    pub package: Id,
    pub reference: Reference,
    pub key_url: Option<String>,
    pub executables: Executables,
    pub hook: Option<Hook>,
}

#[derive(Clone, Debug)]
pub struct Hook {
    pub command: Command<Template>,
    pub timeout: HumanDuration,
}

pub struct Resolved {
    /// In the order of their ids.
    pub packages: Vec<PackageSpec>,
    pub commands: BTreeMap<String, Command<Template>>,
}

impl Resolved {
    /// Marks as executable each file in a package that a command or a post-install command runs.
    fn imply_executables(&mut self) {
        let hooks = self.packages.iter().filter_map(|spec| spec.hook.as_ref()).map(|hook| &hook.command);
        let programs: Vec<Template> = self.commands.values().chain(hooks).map(|command| command.path.clone()).collect();
        for (package, path) in programs.iter().filter_map(Template::path_in_package) {
            if let Some(spec) = self.packages.iter_mut().find(|spec| spec.package == *package) {
                spec.executables.implied.insert(path.to_owned());
            }
        }
    }
}

struct Resolver<'a> {
    agent_type: &'a AgentType,
    scope: Scope,
}

impl AgentType {
    pub(crate) fn resolve(&self, given: &BTreeMap<String, String>) -> Result<Resolved> {
        if self.document.packages.is_empty() {
            return Err(self.error_at(&["packages"], "an agent type needs at least one package"));
        }
        let scope = Scope {
            variables: self.variable_values(given)?,
            packages: self.document.packages.keys().cloned().collect(),
        };
        let resolver = Resolver { agent_type: self, scope };
        let packages = self.document.packages.iter().map(|(id, package)| resolver.package(id, package));
        let mut resolved = Resolved { packages: packages.collect::<Result<_>>()?, commands: BTreeMap::new() };
        for (name, step) in &self.document.commands {
            if step.timeout.is_some() {
                let key = ["commands", name.as_str(), "timeout"];
                return Err(self.error_at(&key, "only a post-install command has a time limit"));
            }
            resolved.commands.insert(name.to_string(), resolver.command(&["commands", name.as_str()], step)?);
        }
        resolved.imply_executables();
        Ok(resolved)
    }

    fn variable_values(&self, given: &BTreeMap<String, String>) -> Result<BTreeMap<Id, String>> {
        let declared: Vec<&str> = self.document.variables.keys().map(Id::as_str).collect();
        if let Some(unknown) = given.keys().find(|name| !declared.contains(&name.as_str())) {
            let known = if declared.is_empty() { "none".into() } else { declared.join(", ") };
            return Err(
                Error::usage(format!("{} has no variable `{unknown}`", self.source)).hint(format!("it has {known}"))
            );
        }
        let values = self.document.variables.iter().map(|(name, variable)| {
            let variable = variable.clone().unwrap_or_default();
            let key = ["variables", name.as_str()];
            let value = given.get(name.as_str()).cloned().or(variable.default).ok_or_else(|| {
                let about = variable.description.map(|about| format!(" ({})", about.trim())).unwrap_or_default();
                self.error_at(&key, "it needs a value").hint(format!("pass --var {name}=VALUE{about}"))
            })?;
            if !variable.choices.is_empty() && !variable.choices.contains(&value) {
                return Err(self.error_at(&key, format!("`{value}` is not one of {}", variable.choices.join(", "))));
            }
            Ok((name.clone(), value))
        });
        values.collect()
    }
}

impl Resolver<'_> {
    fn template(&self, parent: &[&str], field: &str, text: &str) -> Result<Template> {
        let parsed = Template::parse(text, &self.scope);
        parsed.map_err(|cause| self.agent_type.error_at(&[parent, &[field]].concat(), cause))
    }

    /// Resolves a field that can hold variables, but no package's folder.
    fn plain(&self, parent: &[&str], field: &str, text: &str) -> Result<String> {
        let wrong = || self.agent_type.error_at(&[parent, &[field]].concat(), "a package's folder cannot be used here");
        self.template(parent, field, text)?.plain().map(|plain| plain.trim().to_owned()).ok_or_else(wrong)
    }

    fn command(&self, key: &[&str], step: &CommandEntry) -> Result<Command<Template>> {
        let path = self.template(key, "path", &step.path)?;
        if path.plain() == Some("") {
            return Err(self.agent_type.error_at(&[key, &["path"]].concat(), "it is empty"));
        }
        let env = step.env.iter().map(|(name, value)| {
            let is_name = name.starts_with(|first: char| !first.is_ascii_digit())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            if !is_name {
                let cause = "it is not a name of letters, digits and underscores";
                return Err(self.agent_type.error_at(&[key, &["env", name.as_str()]].concat(), cause));
            }
            Ok((name.clone(), self.template(&[key, &["env"]].concat(), name, value)?))
        });
        let arg = |(at, arg): (usize, &String)| self.template(&[key, &["args"]].concat(), &at.to_string(), arg);
        Ok(Command {
            path,
            args: step.args.iter().enumerate().map(arg).collect::<Result<_>>()?,
            env: env.collect::<Result<_>>()?,
            workdir: step.workdir.as_ref().map(|workdir| self.template(key, "workdir", workdir)).transpose()?,
        })
    }

    fn package(&self, id: &Id, package: &PackageEntry) -> Result<PackageSpec> {
        let key = ["packages", id.as_str()];
        let key_url = package.key_url.as_ref().map(|url| self.plain(&key, "key_url", url)).transpose()?;
        let key_url = key_url.filter(|url| !url.is_empty());
        if key_url.as_ref().is_some_and(|url| !url.starts_with("https://") && !url.starts_with("http://")) {
            let error = self.agent_type.error_at(&[key[0], key[1], "key_url"], "it is not an https:// URL");
            return Err(error.hint("give a key that is in a file with --key"));
        }
        let declared = package.executables.iter().map(|path| self.plain(&key, "executables", path));
        let executables = Executables { declared: declared.collect::<Result<_>>()?, ..Executables::default() };
        let hook = package.post_install.as_ref().map(|step| {
            let mut command = self.command(&[key[0], key[1], "post_install"], step)?;
            if let Some(relative) = command.path.plain().filter(|path| path.contains('/') && !path.starts_with('/')) {
                command.path = Template::in_package(id, relative.trim_start_matches("./"));
            }
            Ok::<_, Error>(Hook { command, timeout: step.timeout.unwrap_or(HOOK_TIMEOUT) })
        });
        let reference = self.reference(&key, package)?;
        Ok(PackageSpec { package: id.clone(), reference, key_url, executables, hook: hook.transpose()? })
    }

    fn reference(&self, key: &[&str], package: &PackageEntry) -> Result<Reference> {
        let field = |name, text: &Option<String>| text.as_ref().map(|text| self.plain(key, name, text)).transpose();
        let wrong = |name, cause: &dyn std::fmt::Display| self.agent_type.error_at(&[key, &[name]].concat(), cause);
        let registry = field("registry", &package.registry)?;
        let repository = field("repository", &package.repository)?;
        match (registry, repository, field("version", &package.version)?, field("reference", &package.reference)?) {
            (Some(registry), Some(repository), version, None) => {
                let registry = registry.trim_start_matches("https://").trim_end_matches('/');
                let host = registry.split('/').next().unwrap_or(registry);
                // Anything else would be read as a name on Docker Hub.
                if !host.contains(['.', ':']) && host != "localhost" {
                    return Err(wrong("registry", &format_args!("`{host}` needs a domain or a port")));
                }
                if !davit_oci::is_repository(&repository) {
                    return Err(wrong("repository", &format_args!("`{repository}` is not a repository's name")));
                }
                let name = format!("{registry}/{repository}");
                let bare: Reference = name.parse().map_err(|cause| wrong("registry", &cause))?;
                if !matches!(bare.location, Location::Registry { .. }) {
                    return Err(wrong("registry", &"it is not a registry's host name"));
                }
                let Some(version) = version else { return Ok(bare) };
                let version = version.trim_start_matches([':', '@']);
                let separator =
                    if version.starts_with("sha256:") || version.starts_with("sha512:") { '@' } else { ':' };
                format!("{name}{separator}{version}").parse().map_err(|cause| wrong("version", &cause))
            }
            (None, None, None, Some(reference)) => {
                let mut reference: Reference = reference.parse().map_err(|cause| wrong("reference", &cause))?;
                if let Location::Layout(path) | Location::OciArchive(path) | Location::DockerArchive(path) =
                    &mut reference.location
                {
                    let local = || wrong("reference", &"an agent type that was fetched cannot name a local path");
                    *path = self.agent_type.folder.as_ref().ok_or_else(local)?.join(&*path);
                }
                Ok(reference)
            }
            _ => Err(self.agent_type.error_at(key, "give `registry` and `repository`, or else `reference` alone")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(package: &str, rest: &str) -> Result<Resolved> {
        let text = format!("name: t\npackages:\n  p:\n    {}\n{rest}", package.replace("; ", "\n    "));
        AgentType::parse(text, "t.yaml".into(), None)?.resolve(&BTreeMap::new())
    }

    #[test]
    fn a_version_is_a_tag_a_digest_or_both_and_never_a_number() {
        let digest = davit_oci::Digest::of(b"");
        for (version, expected) in [
            ("~".to_owned(), String::new()),
            ("1.10".into(), ":1.10".into()),
            ("010".into(), ":010".into()),
            ("':v1'".into(), ":v1".into()),
            (digest.to_string(), format!("@{digest}")),
            (format!("'@{digest}'"), format!("@{digest}")),
            (format!("v1@{digest}"), format!(":v1@{digest}")),
        ] {
            let resolved = resolve(&format!("registry: https://r.example/; repository: a/b; version: {version}"), "");
            assert_eq!(resolved.unwrap().packages[0].reference.to_string(), format!("r.example/a/b{expected}"));
        }
    }

    #[test]
    fn an_error_names_file_line_and_key() {
        let good = "reference: r.example/a";
        for (package, rest, expected) in [
            ("registry: internal; repository: a", "", "t.yaml:4: packages.p.registry: `internal` needs a domain"),
            ("registry: oci:/etc; repository: a", "", "t.yaml:4: packages.p.registry: it is not a registry"),
            ("registry: r.example; repository: a:1", "", "t.yaml:5: packages.p.repository: `a:1` is not"),
            ("repository: a", "", "t.yaml:3: packages.p: give `registry`"),
            ("reference: oci:/etc", "", "t.yaml:4: packages.p.reference: an agent type that was fetched cannot"),
            ("reference: r.example/a; key_url: /k.pub", "", "t.yaml:5: packages.p.key_url: it is not an https"),
            ("reference: r.example/a; keyurl: x", "", "t.yaml:5: packages.p.keyurl: unknown field"),
            (good, "schema: 2\nnew: 1", "t.yaml:5: schema: this davit reads schema 1, not 2"),
            (good, "variables:\n  v:\ncommands:\nschema: '1'", "t.yaml:6: variables.v: it needs a value"),
            (good, "variables:\n  v: {default: c, choices: [a, b]}", "t.yaml:6: variables.v: `c` is not one of a, b"),
            (
                good,
                "commands:\n  c:\n    path: x\n    args:\n    - a\n    - ${nr-var:v}",
                "t.yaml:10: commands.c.args[1]: `$",
            ),
            (good, "commands:\n  c: {path: x, env: {A B: c}}", "t.yaml:6: commands.c.env.A B: it is not a name"),
        ] {
            let error = resolve(package, rest).err().unwrap().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
