//! Builds a container's variables, mounts, ports and resources.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{
        ContainerPort, EnvVar, EnvVarSource, KeyToPath, ObjectFieldSelector, ResourceRequirements, SecretVolumeSource,
        Volume, VolumeMount,
    },
    apimachinery::pkg::api::resource::Quantity,
};

/// A container's variables and mounts, and the pod's volumes that those need.
#[derive(Default)]
pub(super) struct Environment {
    pub volumes: Vec<Volume>,
    pub mounts: Vec<VolumeMount>,
    pub variables: Vec<EnvVar>,
}

impl Environment {
    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.variables.push(EnvVar { name: name.into(), value: Some(value.to_string()), value_from: None });
    }

    pub fn set_from_field(&mut self, name: &str, path: &str) {
        let source = EnvVarSource { field_ref: Some(field(path)), ..Default::default() };
        self.variables.push(EnvVar { name: name.into(), value: None, value_from: Some(source) });
    }

    pub fn mount(&mut self, name: &str, path: &str, source: Volume) {
        self.volumes.push(Volume { name: name.into(), ..source });
        self.mounts.push(VolumeMount { name: name.into(), mount_path: path.into(), ..Default::default() });
    }

    /// Mounts only `keys` if any are given, and returns the folder.
    pub fn mount_secret(&mut self, name: &str, secret: &str, keys: &[&str]) -> String {
        let items = Some(keys.iter().map(|&key| KeyToPath { key: key.into(), path: key.into(), mode: None }).collect());
        let source = SecretVolumeSource { secret_name: Some(secret.into()), items, ..Default::default() };
        let folder = format!("/etc/understudy/{name}");
        self.mount(name, &folder, Volume { secret: Some(source), ..Default::default() });
        folder
    }

    pub fn mount_claim_template(&mut self) {
        self.mounts.push(VolumeMount { name: "data".into(), mount_path: "/data".into(), ..Default::default() });
    }
}

/// Keeps the kubelet from expanding `$(NAME)` in a user's text.
pub(super) fn verbatim(text: &str) -> String {
    text.replace('$', "$$")
}

pub(super) fn command(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}

pub(super) fn field(path: &str) -> ObjectFieldSelector {
    ObjectFieldSelector { field_path: path.into(), api_version: None }
}

pub(super) fn port(name: &str, number: u16) -> ContainerPort {
    ContainerPort { name: Some(name.into()), container_port: number.into(), ..Default::default() }
}

pub(super) fn requests(cpu: &str, memory: &str) -> ResourceRequirements {
    ResourceRequirements { requests: Some(quantities(&[("cpu", cpu), ("memory", memory)])), ..Default::default() }
}

pub(super) fn quantities(amounts: &[(&str, &str)]) -> BTreeMap<String, Quantity> {
    amounts.iter().map(|&(name, amount)| (name.into(), Quantity(amount.into()))).collect()
}
