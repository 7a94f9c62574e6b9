//! The CEL rules that the API server checks at admission.

/// A check of one field.
pub(crate) struct Rule {
    /// The path of the field that is `self`.
    pub field: &'static [&'static str],
    pub expression: String,
    pub message: String,
}

fn rule(field: &'static [&'static str], expression: impl Into<String>, message: impl Into<String>) -> Rule {
    Rule { field, expression: expression.into(), message: message.into() }
}

pub(crate) fn of_clusters() -> Vec<Rule> {
    let of_storage = pod(&["spec", "resources"], &["spec", "podTemplate"]);
    let of_caches = pod(&["spec", "cacheTier", "resources"], &["spec", "cacheTier", "podTemplate"]);
    [settings(), capacity(), access(), of_storage, of_caches].into_iter().flatten().collect()
}

fn settings() -> Vec<Rule> {
    vec![
        // A StatefulSet appends 11 characters to its name to make a label value, which may have 63.
        rule(&[], "size(self.metadata.name) <= 52", "the name must have at most 52 characters"),
        rule(
            &[],
            "self.metadata.name.matches('^[a-z][-a-z0-9]*$')",
            "the name must start with a letter and have no dots, because it names a Service",
        ),
        // A later shrink below the factor is held, not refused, so that an autoscaler's request shows in
        // the status. The default factor is exempt, so that `replicas: 1` needs no other field.
        rule(
            &["spec"],
            "self.replicationFactor <= self.replicas || \
             self.replicationFactor <= (oldSelf.hasValue() ? oldSelf.value().replicationFactor : 2)",
            "replicationFactor cannot be raised above replicas",
        ),
        rule(
            &["spec", "durability"],
            "(self == 'None') == (oldSelf == 'None')",
            "durability cannot change to or from None: export the data and import it into a new cluster",
        ),
        levels("['GMU']", "['UpdateSerializable']", "GMU offers only the isolation UpdateSerializable"),
        levels(
            "['SCORe', 'RamDur']",
            "['Serializable']",
            "SCORe and RamDur offer only the isolation Serializable",
        ),
        levels(
            "['TOM', 'TwoPhase']",
            "['ReadCommitted', 'RepeatableRead', 'WriteSkewCheck']",
            "TOM and TwoPhase offer the isolations ReadCommitted, RepeatableRead and WriteSkewCheck",
        ),
        rule(&["spec"], "!has(self.multicast) || self.protocol == 'TOM'", "multicast is for TOM only"),
        rule(
            &["spec"],
            "!has(self.lockTimeout) || self.protocol == 'TwoPhase'",
            "lockTimeout is for TwoPhase only",
        ),
        rule(
            &["spec", "protocol"],
            "(self == 'RamDur') == (oldSelf == 'RamDur')",
            "protocol cannot change to or from RamDur: make a GmuBackup, and restore it into a new cluster with \
             restoreFrom",
        ),
        rule(
            &["spec"],
            "self.protocol != 'RamDur' || self.durability == 'Sync'",
            "RamDur needs durability Sync",
        ),
        rule(
            &["spec"],
            "!has(self.cacheTier) || !has(self.cacheTier.owners) || self.protocol == 'RamDur'",
            "cacheTier.owners is for RamDur only",
        ),
        rule(
            &["spec"],
            "!has(self.minCopies) || self.minCopies <= self.replicationFactor",
            "minCopies cannot be above replicationFactor",
        ),
        rule(
            &["spec"],
            "self.protocol != 'RamDur' || !has(self.minCopies) && !has(self.failoverAfter)",
            "minCopies and failoverAfter do not apply to RamDur, whose cores need a majority and elect a leader",
        ),
        duration(&["spec", "failoverAfter"], "500ms", "60s", "800ms"),
        duration(&["spec", "lockTimeout"], "1ms", "10s", "100ms"),
        duration(&["spec", "cache", "batchInterval"], "1ms", "10s", "50ms"),
        duration(&["spec", "cache", "maxStaleness"], "1ms", "10s", "500ms"),
        duration(&["spec", "replaceAfter"], "1s", "8760h", "5m"),
        size(&["spec", "cache", "maxSize"], "1Ki", "256Mi"),
        size(&["spec", "storage", "size"], "1Mi", "10Gi"),
        rule(
            &["spec", "storage", "size"],
            "!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))",
            "volumes cannot shrink",
        ),
        rule(
            &["spec", "storage"],
            "has(self.storageClassName) ? has(oldSelf.storageClassName) && \
             self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)",
            "storageClassName cannot change",
        ),
        // Members under two authorities that know nothing of each other could not meet during the restarts.
        rule(
            &["spec", "security"],
            "has(self.tlsSecretName) ? has(oldSelf.tlsSecretName) && \
             self.tlsSecretName == oldSelf.tlsSecretName : !has(oldSelf.tlsSecretName)",
            "tlsSecretName cannot change; change what the Secret holds instead",
        ),
        rule(
            &["spec"],
            "!has(self.restoreFrom) || has(oldSelf.restoreFrom)",
            "restoreFrom is for a new cluster only",
        ),
        one_place(&["spec", "restoreFrom"]),
        inner_path(&["spec", "restoreFrom", "volume", "path"]),
        rule(
            &["spec", "image"],
            "self.matches('^[!-~]+$')",
            "must name an image, without spaces; leave it out for the default",
        ),
        rule(
            &["spec", "podLabels"],
            "['name', 'instance', 'component', 'managed-by'].all(k, !(('app.kubernetes.io/' + k) in self))",
            "the operator sets app.kubernetes.io/name, instance, component and managed-by",
        ),
    ]
}

fn capacity() -> Vec<Rule> {
    let evicts = "has(self.eviction) && self.eviction != 'None'";
    vec![
        // Another autoscaler may later raise the floor above the ceiling, and the floor then wins.
        rule(
            &["spec"],
            "!has(self.autoscaling) || self.autoscaling.maxReplicas >= self.replicas || oldSelf.hasValue() && \
             has(oldSelf.value().autoscaling) && \
             oldSelf.value().autoscaling.maxReplicas == self.autoscaling.maxReplicas",
            "autoscaling.maxReplicas cannot be below replicas",
        ),
        duration(&["spec", "autoscaling", "shrinkAfter"], "10s", "168h", "5m"),
        rule(
            &["spec"],
            format!("self.protocol != 'RamDur' || !has(self.autoscaling) && !({evicts})"),
            "autoscaling and eviction do not apply to RamDur, whose cores each keep every key on disk",
        ),
        rule(
            &["spec"],
            format!("!({evicts}) || !has(self.autoscaling) || self.autoscaling.targetMemoryPercent <= 75"),
            "with eviction, targetMemoryPercent must be at most 75, or nodes would evict and the cluster never grow",
        ),
        rule(
            &["spec"],
            "!self.hibernate || self.durability != 'None'",
            "a cluster with durability None cannot hibernate, because its keys exist only in memory",
        ),
    ]
}

fn access() -> Vec<Rule> {
    vec![
        rule(
            &["spec", "users"],
            "self.all(user, !(user.name in ['default', 'cached', 'admin', 'read-write', 'read-only']))",
            "the names default, cached, admin, read-write and read-only are reserved",
        ),
        rule(
            &["spec", "security"],
            "!has(self.caSecretName) || has(self.tlsSecretName)",
            "caSecretName needs tlsSecretName; to replace the operator's own authority, change caRevision",
        ),
    ]
}

/// The rules on `resources` do not read `oldSelf`, so the API server skips them while a stored value is unchanged.
fn pod(resources: &'static [&'static str], template: &'static [&'static str]) -> Vec<Rule> {
    let has = |list: &str, name: &str| format!("has(self.{list}) && '{name}' in self.{list}");
    // An amount is a string or an integer. The API server cannot bound the cost of converting it to a string.
    let amount = |list: &str, name: &str| {
        let it = format!("self.{list}['{name}']");
        format!("(type({it}) == string ? quantity({it}) : quantity('0').add(int({it})))")
    };
    let within_limit = |name| {
        let expression = format!(
            "!({} && {}) || !{}.isGreaterThan({})",
            has("requests", name),
            has("limits", name),
            amount("requests", name),
            amount("limits", name)
        );
        rule(resources, expression, format!("the request for {name} cannot be above its limit"))
    };
    vec![
        within_limit("cpu"),
        within_limit("memory"),
        rule(
            resources,
            format!(
                "!({}) || !{}.isLessThan(quantity('32Mi'))",
                has("limits", "memory"),
                amount("limits", "memory")
            ),
            "the memory limit must be at least 32Mi",
        ),
        rule(
            template,
            "!has(self.spec) || !has(self.spec.containers) || self.spec.containers.all(it, \
             it.name == 'gmu' ? !has(it.image) && !has(it.command) && !has(it.resources) : has(it.image))",
            "a sidecar needs an image, and the container gmu takes its image, command and resources from the spec",
        ),
    ]
}

pub(crate) fn of_backups() -> Vec<Rule> {
    vec![
        // A CronJob's name has at most 52, and this one ends in "-backup".
        rule(&[], "size(self.metadata.name) <= 45", "the name must have at most 45 characters"),
        rule(
            &["spec"],
            "!(has(self.schedule) && has(self.continuous) && self.continuous)",
            "give either schedule or continuous",
        ),
        one_place(&["spec", "to"]),
        inner_path(&["spec", "to", "volume", "path"]),
    ]
}

fn levels(protocols: &str, levels: &str, message: &str) -> Rule {
    let expression =
        format!("!has(self.isolation) || !(self.protocol in {protocols}) || self.isolation in {levels}");
    rule(&["spec"], expression, format!("{message}; leave isolation out for the default"))
}

fn one_place(field: &'static [&'static str]) -> Rule {
    rule(field, "has(self.s3) != has(self.volume)", "give either s3 or volume")
}

fn inner_path(field: &'static [&'static str]) -> Rule {
    rule(field, "!('/' + self + '/').contains('/../')", "must stay on the volume, so it cannot have ..")
}

/// The pattern admits only what both CEL and the operator read, and read alike.
fn duration(field: &'static [&'static str], least: &str, most: &str, example: &str) -> Rule {
    let expression = format!(
        "self.matches('^([0-9]{{1,6}}(h|m|([.][0-9]{{1,3}})?m?s))+$') && \
         duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"
    );
    rule(field, expression, format!("must be a duration from {least} to {most}, such as {example}"))
}

fn size(field: &'static [&'static str], least: &str, example: &str) -> Rule {
    let expression = format!(
        "isQuantity(self) && !quantity(self).isLessThan(quantity('{least}')) && \
         !quantity(self).isGreaterThan(quantity('1Pi'))"
    );
    rule(field, expression, format!("must be a size from {least} to 1Pi, such as {example}"))
}
