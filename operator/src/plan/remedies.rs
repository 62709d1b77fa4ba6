//! What to tell a user to do about a cause that Kubernetes gave in its own words.

use super::problem::Problem;
use crate::{cluster::Component, crd::Phase};

/// OpenShift lists each policy that refused a pod, which would leave no room for the remedy.
const MAX_CAUSE_BYTES: usize = 700;

/// The field of the spec that holds a component's resources.
pub fn resources_field(component: Component) -> &'static str {
    match component {
        Component::Store => "resources",
        Component::Zookeeper => "zookeeper.resources",
        Component::Backup => "backup.resources",
        Component::Restore => "restoreFrom.resources",
    }
}

/// `cause` is why the API server would not admit a pod, or its claim.
pub fn refused(what: &str, component: Component, cause: &str) -> String {
    let (resources, says) = (resources_field(component), |words| cause.contains(words));
    let remedy = if says("service account") {
        "create that service account, or correct serviceAccountName".into()
    } else if says("must specify") {
        format!("the namespace's quota needs those in {resources}")
    } else if says("exceeded quota") {
        format!("raise the namespace's quota, or ask for less in {resources} or in the volumes' size")
    } else if says("usage per") || says("limit to request ratio") || says("must be less than or equal to") {
        format!("set {resources} within the namespace's LimitRange")
    } else if says("PriorityClass") {
        "create that class, or correct pod.priorityClassName".into()
    } else if says("security context constraint") {
        "write pod.securityContext: {}, so that the platform chooses the user".into()
    } else if says("PodSecurity") {
        "bring pod.securityContext within the namespace's security level".into()
    } else {
        "change the spec, or the policy that refuses it".into()
    };
    format!("{what} is refused: {}; {remedy}", &cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)])
}

/// An event of a claim that is still pending.
pub struct ClaimEvent<'a> {
    pub is_warning: bool,
    pub reason: &'a str,
    pub message: &'a str,
}

/// `None` for a claim that only waits for its pod.
pub fn unbound(claim: &str, component: Component, class: Option<&str>, event: Option<ClaimEvent>) -> Option<Problem> {
    let field = if component == Component::Zookeeper {
        "storage.storageClassName or zookeeper.storage.storageClassName"
    } else {
        "storage.storageClassName"
    };
    let remedy = format!("set {field} to one that `kubectl get storageclass` lists");
    if class.is_none() {
        let message = format!("the claim {claim} names no storage class, and the cluster has no default one; {remedy}");
        return Some(Problem::new(Phase::NoStorageClass, message));
    }
    let ClaimEvent { is_warning, message, .. } = event.filter(|event| !event.reason.starts_with("WaitFor"))?;
    let cause =
        format!("the claim {claim} has no volume: {}", &message[..message.floor_char_boundary(MAX_CAUSE_BYTES)]);
    Some(match is_warning {
        true => Problem::new(Phase::ClaimFailing, format!("{cause}; mend its class or its size, or {remedy}")),
        false => Problem::new(Phase::WaitingForVolumes, cause),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_for_openshift_outlasts_its_long_refusal() {
        let providers = r#"provider "anyuid": Forbidden: not usable by user or serviceaccount, "#.repeat(20);
        let cause = format!(
            r#"pods "demo-0" is forbidden: unable to validate against any security context constraint: [{providers}]"#
        );
        let message = Problem::new(Phase::PodRefused, refused("demo-0", Component::Store, &cause)).message;
        assert!(message.contains("unable to validate") && message.contains("pod.securityContext: {}"), "{message}");
    }

    #[test]
    fn a_claim_without_a_class_is_told_of_the_missing_default_and_one_that_waits_for_its_pod_of_nothing() {
        let event = |reason| Some(ClaimEvent { is_warning: false, reason, message: "waiting for ebs.csi.aws.com" });
        let reason = |class, event| unbound("data-demo-0", Component::Store, class, event).map(|it| it.reason);
        assert_eq!(reason(None, None), Some(Phase::NoStorageClass));
        assert_eq!(reason(Some("gp2"), event("ExternalProvisioning")), Some(Phase::WaitingForVolumes));
        assert_eq!(reason(Some("gp2"), event("WaitForFirstConsumer")), None);
    }
}
