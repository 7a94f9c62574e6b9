//! One pass over one GmuBackup. A Job takes each backup, a CronJob keeps a schedule, and a Deployment follows changes.

mod age;
mod continuous;
mod verdict;

use gmu_crds::{GmuBackup, GmuBackupSpec, GmuBackupStatus};
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::batch::v1::{CronJob, Job};
use k8s_openapi::jiff::Timestamp;
use kube::api::{ApiResource, DeleteParams, DynamicObject, ListParams, Patch, PatchParams, PostParams};
use kube::{Api, Resource, ResourceExt};
use serde::Deserialize;
use serde_json::{Value, json};

use self::verdict::Verdict;
use crate::apply::satisfies;
use crate::context::Context;
use crate::desired::Desired;
use crate::error::Error;
use crate::jobs::{self, RunState};
use crate::metrics::BackupState;
use crate::names::{Names, OPERATOR, Tier, annotation, label};
use crate::observe::{self, Cluster};
use crate::reconcile::{NextPass, validate};
use crate::{build, digest};

struct Backup<'a> {
    context: &'a Context,
    namespace: &'a str,
    name: &'a str,
    uid: String,
}

pub async fn reconcile(context: &Context, namespace: &str, name: &str) -> Result<NextPass, Error> {
    let mut backup = Backup { context, namespace, name, uid: String::new() };
    let object =
        backup.api::<GmuBackup>().get_opt(name).await.map_err(Error::during("read the GmuBackup"))?;
    let Some(object) = object.filter(|object| object.metadata.deletion_timestamp.is_none()) else {
        return Ok(NextPass::Gone);
    };
    backup.uid = object.uid().unwrap_or_default();
    let (old, generation) = (
        GmuBackupStatus::deserialize(&object.data["status"]).unwrap_or_default(),
        object.metadata.generation,
    );
    let spec = GmuBackupSpec::deserialize(&object.data["spec"]);
    let verdict = match &spec {
        // Its Job may have been cleaned up since, which is no reason for another.
        Ok(spec) if spec.schedule.is_none() && !spec.continuous && verdict::is_complete(&old, generation) => {
            return Ok(NextPass::Settled);
        }
        Ok(spec) => backup.carry_out(spec).await.or_else(|error| {
            if error.is_refusal() || error.is_name_clash() { Ok(Verdict::held(error)) } else { Err(error) }
        })?,
        Err(error) => Verdict::held(format!("the spec does not parse: {error}")),
    };
    let (is_failing, is_hibernated) = (verdict.is_failing, verdict.is_hibernated());
    let (outcome, status) = (
        if verdict.may_change_unseen() { NextPass::Waiting } else { NextPass::Settled },
        verdict.into_status(&old, generation, Timestamp::now()),
    );
    let last = status.last_success_time.as_ref().map(|time| time.0);
    let since = last.or(object.creation_timestamp().map(|time| time.0));
    // The data of a hibernated cluster does not change, so its last backup does not age.
    let due =
        spec.ok().filter(|_| !is_hibernated).zip(since).and_then(|(spec, since)| age::next_due(&spec, since));
    context.metrics.note_backup(namespace, name, BackupState { is_failing, last, due });
    if status != old {
        context.metrics.count_write("GmuBackup");
        let patch = Patch::Merge(json!({"metadata": {"uid": backup.uid}, "status": status}));
        backup
            .api::<GmuBackup>()
            .patch_status(name, &PatchParams::default(), &patch)
            .await
            .map_err(Error::during("write the status"))?;
    }
    Ok(outcome)
}

impl Backup<'_> {
    async fn carry_out(&self, spec: &GmuBackupSpec) -> Result<Verdict, Error> {
        let cluster = self.cluster(&spec.cluster).await?;
        if !cluster.as_ref().is_ok_and(|(desired, _)| desired.hibernate && !desired.paused) {
            return self.run(spec, cluster).await;
        }
        let verdict = self.run(&GmuBackupSpec { suspend: true, ..spec.clone() }, cluster).await?;
        Ok(verdict.while_hibernated(&spec.cluster))
    }

    async fn run(
        &self,
        spec: &GmuBackupSpec,
        cluster: Result<(Desired, bool), String>,
    ) -> Result<Verdict, Error> {
        let (child, wish) =
            (format!("{}-backup", self.name), digest::of(&GmuBackupSpec { suspend: false, ..spec.clone() }));
        let (cron_jobs, mut jobs) = (self.own::<CronJob>().await?, self.own::<Job>().await?);
        let deployments = self.own::<Deployment>().await?;
        let is_wanted = |job: &DynamicObject| job.annotations().get(annotation::WISH) == Some(&wish);
        if let Some(outdated) = jobs
            .iter()
            .find(|job| !is_wanted(job) && (job.name_any() == child || jobs::state(job) == RunState::Running))
        {
            return self.delete::<Job>(outdated).await.map(|()| Verdict::waiting("the spec has changed"));
        } else if let (None, Some(outdated)) = (&spec.schedule, cron_jobs.first()) {
            return self.delete::<CronJob>(outdated).await.map(|()| Verdict::waiting("the spec has changed"));
        } else if let (false, Some(outdated)) = (spec.continuous, deployments.first()) {
            return self
                .delete::<Deployment>(outdated)
                .await
                .map(|()| Verdict::waiting("the spec has changed"));
        }
        let (desired, is_ready) = match cluster {
            Ok(found) => found,
            Err(obstacle) => return Ok(Verdict::held(obstacle)),
        };
        let mut labels = json!(desired.names.labels_of(Tier::Job));
        labels[label::BACKUP] = json!(self.name);
        let metadata = json!({"labels": labels, "annotations": {annotation::WISH: wish}});
        let not_ready = || Verdict::waiting(format!("GmuCluster {} is not ready yet", spec.cluster));
        if spec.continuous {
            if deployments.is_empty() && !is_ready {
                return Ok(not_ready());
            }
            let manifest = json!({"metadata": metadata, "spec": build::job::continuous_backup(&desired, self.name, spec)});
            self.ensure::<Deployment>(&child, manifest, deployments.first()).await?;
            return Ok(match spec.suspend {
                true => Verdict::suspended(),
                false => continuous::observe(&self.context.client, self.namespace, self.name).await,
            });
        }
        let job = json!({"metadata": metadata, "spec": build::job::backup(&desired, spec)});
        match &spec.schedule {
            Some(schedule) => {
                let spec = json!({"schedule": schedule, "timeZone": "Etc/UTC", "concurrencyPolicy": "Forbid", "suspend": spec.suspend, "jobTemplate": job});
                self.ensure::<CronJob>(
                    &child,
                    json!({"metadata": metadata, "spec": spec}),
                    cron_jobs.first(),
                )
                .await?;
            }
            None if jobs.iter().any(is_wanted) => {}
            None if spec.suspend => return Ok(Verdict::suspended()),
            None if is_ready => self.ensure::<Job>(&child, job, None).await?,
            None => return Ok(not_ready()),
        }
        jobs.retain(is_wanted);
        jobs.sort_by_key(ResourceExt::creation_timestamp);
        let verdict = self.judge(&jobs, spec.schedule.is_some()).await;
        Ok(if spec.suspend && spec.schedule.is_some() { verdict.while_suspended() } else { verdict })
    }

    /// From its Jobs, oldest first.
    async fn judge(&self, jobs: &[DynamicObject], is_scheduled: bool) -> Verdict {
        let (Some(latest), client) = (jobs.last(), &self.context.client) else {
            return Verdict::not_yet(is_scheduled);
        };
        let states = Vec::from_iter(jobs.iter().map(jobs::state).filter(|state| *state != RunState::Running));
        let mut verdict = Verdict::of(&latest.name_any(), &jobs::describe(client, latest).await, &states);
        if let Some(finished) = jobs.iter().rfind(|job| matches!(jobs::state(job), RunState::Succeeded(_)))
            && let Some(words) = jobs::termination_message(client, finished).await
        {
            verdict.backups = serde_json::from_str(&words).unwrap_or_default();
        }
        verdict
    }

    /// Its settings, and whether it serves all of its keys.
    async fn cluster(&self, name: &str) -> Result<Result<(Desired, bool), String>, Error> {
        let (client, names) = (&self.context.client, Names::new(self.namespace, name));
        let Some(cluster) = Cluster::fetch(client, &names).await? else {
            return Ok(Err(format!("there is no GmuCluster {name}")));
        };
        let (children, observed) = observe::observe(client, &names, &cluster).await?;
        let desired =
            validate(&cluster, &children, &observed, self.context, &names).map_err(|note| note.message);
        Ok(desired.map(|desired| {
            let is_ready = crate::status::is_available(&cluster.status)
                && (desired.restore_from.is_none() || observed.is_restored);
            (desired, is_ready)
        }))
    }

    fn api<K: Resource<DynamicType = ()>>(&self) -> Api<DynamicObject> {
        Api::namespaced_with(self.context.client.clone(), self.namespace, &ApiResource::erase::<K>(&()))
    }

    /// What an earlier resource of this name owned is left to the garbage collector.
    async fn own<K: Resource<DynamicType = ()>>(&self) -> Result<Vec<DynamicObject>, Error> {
        let listed = self
            .api::<K>()
            .list(&ListParams::default().labels(&format!("{}={}", label::BACKUP, self.name)))
            .await;
        let mut objects = listed.map_err(Error::during(format!("list {}", K::plural(&()))))?.items;
        objects.retain(|object| {
            object.owner_references().iter().all(|owner| owner.kind != "GmuBackup" || owner.uid == self.uid)
        });
        Ok(objects)
    }

    /// A new one is created, not applied, so that another's object of that name is never taken over.
    async fn ensure<K: Resource<DynamicType = ()>>(
        &self,
        name: &str,
        mut manifest: Value,
        existing: Option<&DynamicObject>,
    ) -> Result<(), Error> {
        manifest["metadata"]["name"] = json!(name);
        manifest["metadata"]["ownerReferences"] = json!([build::owner::<GmuBackup>(self.name, &self.uid)]);
        let manifest = build::sealed(manifest);
        if existing.is_some_and(|existing| satisfies(&json!(existing), &manifest)) {
            return Ok(());
        }
        self.context.metrics.count_write(&K::kind(&()));
        let mut object =
            DynamicObject::new(name, &ApiResource::erase::<K>(&())).data(json!({"spec": manifest["spec"]}));
        object.metadata = Deserialize::deserialize(&manifest["metadata"]).unwrap_or_default();
        object.metadata.resource_version = existing.and_then(ResourceExt::resource_version);
        let params = PostParams { field_manager: Some(OPERATOR.to_owned()), ..Default::default() };
        let written = match existing {
            Some(_) => self.api::<K>().replace(name, &params, &object).await,
            None => self.api::<K>().create(&params, &object).await,
        };
        written.map(drop).map_err(Error::during(format!("write {} {name}", K::kind(&()))))
    }

    async fn delete<K: Resource<DynamicType = ()>>(&self, object: &DynamicObject) -> Result<(), Error> {
        self.context.metrics.count_write(&K::kind(&()));
        let deleted = self.api::<K>().delete(&object.name_any(), &DeleteParams::background()).await;
        deleted.map(drop).map_err(Error::during(format!("delete {} {}", K::kind(&()), object.name_any())))
    }
}
