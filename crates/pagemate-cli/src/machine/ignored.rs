//! The parts of a machine's description that an engine has no use for.

use pagemate::NodeId;

use crate::layout::Layout;
use crate::names::EngineName;

/// A warning for each setting of `layout` that changes nothing on `engine`, named as in a script.
pub fn ignored_settings(engine: EngineName, layout: &Layout, has_heap: bool) -> Vec<String> {
    let is_textbook = engine != EngineName::Zones;
    let mut nodes = layout.regions.iter().filter_map(pagemate::Region::node);
    let settings = [
        (
            layout.top_order.is_some() && super::top_order(engine, layout).is_none(),
            "max-order",
            "deals in runs of any length, not in blocks",
        ),
        (
            // A heap has caches for each CPU, over any engine.
            layout.cpus > 1 && !engine.has_linux_policies() && !has_heap,
            "cpus",
            "treats all CPUs alike",
        ),
        (
            layout.linux_reserves && !engine.has_linux_policies(),
            "reserves linux",
            "holds no pages back",
        ),
        (
            is_textbook && !layout.reusable.is_empty(),
            "reusable",
            "takes that memory for plain RAM",
        ),
        (
            is_textbook && nodes.any(|node| Some(node) != NodeId::new(0)),
            "node",
            "treats all nodes alike",
        ),
    ];
    let ignored = settings.into_iter().filter(|&(ignored, ..)| ignored);
    ignored
        .map(|(_, setting, why)| format!("`{setting}` has no effect: the {engine} engine {why}"))
        .collect()
}
