//! One manifest's page: its verdict, its tree, its layers or platforms, its config, and how to pull it.

use askama::Template;
use davit_base::{ErrorKind, Result, units::Size};
use davit_oci::{Digest, Manifest, Selector, Source, media::annotation};
use davit_publish::tree::NodeKind;
use http::StatusCode;

use super::config::Config;
use super::format::{self, When};
use super::frame::{self, Frame};
use super::summary::Summary;
use super::tree::{Appearance, Branch, TreeBuilder};
use super::verdict::{Verdict, is_parent};
use super::view::RepositoryView;
use crate::api::{ApiError, ApiResult, RequestContext};
use crate::signatures;
use crate::store::immutable::ImmutableTags;

/// The layers, annotations or variables that are listed. The manifest's JSON has the rest.
const MAX_ROWS: usize = 200;

/// Larger JSON is not shown.
const MAX_JSON_BYTES: usize = 256 << 10;

const MAX_PARENTS: usize = 8;

const DESCRIPTION: &str = "org.opencontainers.image.description";

#[derive(Template)]
#[template(path = "image.html")]
struct ImagePage<'a> {
    frame: Frame,
    view: &'a RepositoryView<'a>,
    name: &'a str,
    /// The tag that names this manifest, if the visitor came by one.
    tag: Option<&'a str>,
    /// The tag through which the visitor came, which may name an index above this manifest.
    via: Option<&'a str>,
    manifest: &'a Manifest,
    kind: &'static str,
    description: Option<String>,
    is_immutable: bool,
    pushed: Option<When>,
    created: Option<When>,
    /// The indexes that list this manifest.
    parents: Vec<Digest>,
    summary: Summary,
    /// `None` for a signature, which nobody signs.
    verdict: Option<&'a Verdict>,
    tree: Option<Branch>,
    layers: Vec<Layer>,
    commands: Vec<Pair>,
    sections: Vec<Section>,
    documents: Vec<Pair>,
}

struct Pair {
    key: String,
    value: String,
}

/// A card of pairs.
struct Section {
    title: &'static str,
    /// The values are commands and paths, and not prose.
    is_code: bool,
    pairs: Vec<Pair>,
}

struct Layer {
    /// The build step, the file's name, or else the media type.
    what: String,
    digest: Digest,
    size: Size,
    /// Of the largest layer's size, and at least 1.
    percent: u128,
}

fn pairs<'a>(all: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<Pair> {
    all.into_iter()
        .take(MAX_ROWS)
        .map(|(key, value)| Pair { key: format::text(key), value: format::text(value) })
        .collect()
}

fn layers(manifest: &Manifest, config: Option<&Config>) -> Vec<Layer> {
    // A history that does not fit the layers would put the wrong step beside each.
    let steps =
        config.map(Config::layer_steps).filter(|steps| steps.len() == manifest.layers().len()).unwrap_or_default();
    let largest = manifest.layers().iter().map(|layer| layer.size).max().unwrap_or(0).max(1);
    let mut layers = Vec::new();
    for (position, layer) in manifest.layers().iter().take(MAX_ROWS).enumerate() {
        let step = steps.get(position).copied().filter(|step| !step.is_empty());
        layers.push(Layer {
            what: format::text(step.or(layer.annotation(annotation::TITLE)).unwrap_or(&layer.media_type)),
            digest: layer.digest.clone(),
            size: Size(layer.size),
            percent: (u128::from(layer.size) * 100 / u128::from(largest)).max(1),
        });
    }
    layers
}

/// The words of a command, with quotes around those that need them.
fn command_line(words: &[String]) -> String {
    let quoted =
        |word: &String| if word.is_empty() || word.contains([' ', '"']) { format!("{word:?}") } else { word.clone() };
    words.iter().map(quoted).collect::<Vec<_>>().join(" ")
}

fn sections(manifest: &Manifest, config: Option<&Config>) -> Vec<Section> {
    let mut sections = Vec::new();
    if let Some(config) = config {
        let execution = &config.parsed.execution;
        let settings = [
            ("Entrypoint", command_line(&execution.entrypoint)),
            ("Command", command_line(&execution.cmd)),
            ("User", execution.user.clone()),
            ("Working folder", execution.working_dir.clone()),
            ("Ports", config.keys("ExposedPorts").join(", ")),
            ("Volumes", config.keys("Volumes").join(", ")),
            ("Environment", execution.env.join("\n")),
        ];
        let stated = settings.iter().filter(|(_, value)| !value.is_empty()).map(|(key, value)| (*key, value.as_str()));
        sections.push(Section { title: "Config", is_code: true, pairs: pairs(stated) });
        sections.push(Section { title: "Labels", is_code: false, pairs: pairs(config.labels()) });
    }

    let annotations = manifest.annotations().iter().map(|(key, value)| (key.as_str(), value.as_str()));
    sections.push(Section { title: "Annotations", is_code: false, pairs: pairs(annotations) });
    sections.retain(|section| !section.pairs.is_empty());
    sections
}

/// The manifest and the config as indented JSON.
fn documents(manifest: &Manifest, config: Option<&Config>) -> Vec<Pair> {
    let manifest: Option<serde_json::Value> = serde_json::from_slice(manifest.bytes()).ok();
    let mut documents = Vec::new();
    for (title, json) in [("Manifest JSON", manifest.as_ref()), ("Config JSON", config.map(|config| &config.json))] {
        // Checked before and after, since indenting deep JSON multiplies its size.
        if let Some(json) = json.filter(|json| json.to_string().len() <= MAX_JSON_BYTES / 4)
            && let Ok(indented) = serde_json::to_string_pretty(json)
            && indented.len() <= MAX_JSON_BYTES
        {
            documents.push(Pair { key: title.to_owned(), value: format::lines(&indented) });
        }
    }
    documents
}

/// `named` is the reference that the visitor came by, and `pinned` the one by digest.
fn commands(is_runnable: bool, named: &str, pinned: &str) -> Vec<Pair> {
    let mut commands = Vec::new();
    let mut add = |label: &str, command: String| commands.push(Pair { key: label.to_owned(), value: command });
    let client = if is_runnable { "docker" } else { "davit" };
    if named != pinned {
        add("By tag", format!("{client} pull {named}"));
    }
    add("By digest", format!("{client} pull {pinned}"));
    if is_runnable {
        add("As a microVM's root disk", format!("davit disk {named}"));
    }
    commands
}

/// A mirror shows no more than it would serve.
async fn require_admission(view: &RepositoryView<'_>, manifest: &Manifest, tag: Option<&str>) -> ApiResult<()> {
    let Some(mirrored) = &view.mirrored else { return Ok(()) };
    let admitted = match tag {
        Some(tag) => mirrored.admission().admit_tagged(manifest, tag).await,
        None => mirrored.admission().admit(manifest).await,
    };
    admitted.map_err(|error| if error.kind() == ErrorKind::Denied { ApiError::denied(error) } else { error.into() })
}

async fn parents(view: &RepositoryView<'_>, digest: &Digest) -> Result<Vec<Digest>> {
    let referring = view.source.referring(digest).await?;
    let parents = referring.iter().filter(|index| is_parent(index, digest));
    Ok(parents.take(MAX_PARENTS).map(|index| index.digest().clone()).collect())
}

pub async fn page(request: &RequestContext<'_>, name: &str, via: Option<String>, digest: Option<Digest>) -> ApiResult {
    let view = RepositoryView::open(request, name)?;
    let repository = view.repository;
    let via = via.as_deref();
    let reference = view.reference(via, digest.as_ref());
    let manifest = match view.source.manifest(&reference.selector()).await {
        Err(error) if error.is_not_found() => return Err(ApiError::not_found("MANIFEST_UNKNOWN", error)),
        manifest => manifest?,
    };
    let digest = manifest.digest();

    let mut tag = via;
    if let (Some(via), Selector::Digest(_)) = (via, reference.selector())
        && repository.tags().get(via).await?.as_ref() != Some(digest)
    {
        tag = None;
    }
    require_admission(&view, &manifest, tag).await?;

    let verdict = Verdict::of(&view, &request.registry.trust.get(), &reference, &manifest).await?;
    let tree = TreeBuilder { view: &view, verdict: &verdict, tag: via }.build(digest).await?;
    let summary = Summary::of(&view, &manifest).await?;
    let config = Config::read(&view.source, &manifest).await?;
    let config = config.as_ref();
    let immutable = ImmutableTags::load(repository.store).await?;
    let link = tag.map_or_else(|| repository.keys.revision(digest), |tag| repository.keys.tag(tag));
    let pushed = repository.store.storage.stat(&link).await?.map(|link| When::of_file(link.modified));

    let frame = Frame::new(request);
    let kind = NodeKind::of(&manifest);
    let is_runnable = kind == NodeKind::Image || tree.as_ref().is_some_and(Branch::lists_an_image);
    let pinned = format!("{}/{name}@{digest}", frame.host);
    let named = tag.map_or_else(|| pinned.clone(), |tag| format!("{}/{name}:{tag}", frame.host));
    let labelled = config.and_then(|config| config.labels().find(|(key, _)| *key == DESCRIPTION)).map(|(_, text)| text);
    let annotated_time = manifest.annotation(annotation::CREATED).and_then(|time| time.parse().ok());

    let page = ImagePage {
        frame,
        view: &view,
        name,
        tag,
        via,
        manifest: &manifest,
        kind: Appearance::of(kind).title,
        description: manifest.annotation(DESCRIPTION).or(labelled).map(format::text),
        is_immutable: tag.is_some_and(|tag| view.is_immutable(&immutable, tag)),
        pushed,
        created: config.and_then(Config::created).or(annotated_time).map(When::new),
        parents: parents(&view, digest).await?,
        summary,
        verdict: (!signatures::is_only_signature(&manifest) || tag.is_some()).then_some(&verdict),
        tree,
        layers: layers(&manifest, config),
        commands: commands(is_runnable, &named, &pinned),
        sections: sections(&manifest, config),
        documents: documents(&manifest, config),
    };
    frame::render(StatusCode::OK, &page)
}
