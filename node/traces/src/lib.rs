//! Traces, sent by OTLP over HTTP. OpenTelemetry's own environment variables say where, and how many.

use std::collections::HashMap;
use std::env;
use std::sync::OnceLock;

use anyhow::Context as _;
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

const HEADER: &str = "traceparent";

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// Sends the last spans when it is dropped.
pub struct Export(SdkTracerProvider);

/// A span, or nothing if there is no export. It ends with its last clone.
#[derive(Clone, Default)]
pub struct Span(Option<Context>);

/// Starts the export, if an endpoint is set.
pub fn export(service: &'static str, instance: &str) -> anyhow::Result<Option<Export>> {
    let endpoints = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"];
    if !endpoints.iter().any(|name| env::var_os(name).is_some_and(|value| !value.is_empty())) {
        return Ok(None);
    }
    let exporter = SpanExporter::builder()
        .with_http()
        .build()
        .context("cannot export traces; check OTEL_EXPORTER_OTLP_ENDPOINT")?;
    let resource =
        Resource::builder().with_attribute(KeyValue::new("service.instance.id", instance.to_owned()));
    let resource =
        resource.with_service_name(env::var("OTEL_SERVICE_NAME").unwrap_or(service.to_owned())).build();
    let provider = SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource).build();
    TRACER.get_or_init(|| provider.tracer(service));
    Ok(Some(Export(provider)))
}

impl Drop for Export {
    fn drop(&mut self) {
        // The library logs what it could not send.
        let _ = self.0.shutdown();
    }
}

impl Span {
    /// Serves a request, within the trace of its W3C `traceparent` if it has one.
    pub fn serving(name: impl ToString, traceparent: Option<&str>) -> Self {
        Self(TRACER.get().map(|tracer| {
            let headers: HashMap<_, _> =
                HashMap::from_iter(traceparent.map(|text| (HEADER.to_owned(), text.to_owned())));
            let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
            parent.with_span(
                tracer
                    .span_builder(name.to_string())
                    .with_kind(SpanKind::Server)
                    .start_with_context(tracer, &parent),
            )
        }))
    }

    /// A step of the current span.
    pub fn step(name: &'static str) -> Self {
        Self(TRACER.get().map(|tracer| Context::current_with_span(tracer.start(name))))
    }

    /// The span that [`Span::cover`] has made current.
    pub fn current() -> Self {
        Self(TRACER.get().map(|_| Context::current()))
    }

    /// Makes it the current span while `work` runs.
    pub async fn cover<T>(&self, work: impl Future<Output = T>) -> T {
        match &self.0 {
            // Boxed, so that the future is no larger for those who trace nothing.
            Some(context) => Box::pin(work.with_context(context.clone())).await,
            None => work.await,
        }
    }

    /// Whether this process exports spans at all, whether or not it has sampled this one.
    pub fn is_exported(&self) -> bool {
        self.0.is_some()
    }

    /// Adds an attribute. It must hold no key, value or secret.
    pub fn note(&self, name: &'static str, value: impl ToString) {
        self.0
            .iter()
            .for_each(|context| context.span().set_attribute(KeyValue::new(name, value.to_string())));
    }

    /// Marks it as failed.
    pub fn fail(&self, cause: impl ToString) {
        self.0.iter().for_each(|context| context.span().set_status(Status::error(cause.to_string())));
    }

    /// Names it to another process, if it is recorded.
    pub fn traceparent(&self) -> Option<String> {
        let context = self.0.as_ref().filter(|context| context.span().span_context().is_sampled())?;
        let mut headers = HashMap::new();
        TraceContextPropagator::new().inject_context(context, &mut headers);
        headers.remove(HEADER)
    }
}
