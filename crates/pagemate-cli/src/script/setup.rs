//! The lines that describe the machine. The reader of memory maps takes them too.

use pagemate::{CpuId, NodeId, Order, PageSize, Region};

use super::words::{Mistake, Words};
use crate::layout::{Layout, RANGE_LIMIT};

pub(super) const KEYWORDS: [&str; 7] = [
    "page-size",
    "max-order",
    "cpus",
    "ram",
    "reserve",
    "reserves",
    "reusable",
];

/// The highest `max-order`.
const ORDER_LIMIT: usize = 18;

/// Applies `line` to `layout` if it starts with a word of the set-up, such as `ram` or `reserve`,
/// and tells whether it does. A line with a mistake changes nothing.
pub fn apply(line: &str, layout: &mut Layout) -> Result<bool, Mistake> {
    let mut words = Words::new(line);
    if words.clone().nth(1) == Some("=") {
        return Ok(false);
    }
    let Some(keyword) = KEYWORDS.into_iter().find(|keyword| words.accept(keyword)) else {
        return Ok(false);
    };
    match keyword {
        "page-size" => {
            const EXPECTED: &str = "a power of two from 16 bytes to 1G";
            let bytes = usize::try_from(words.bytes(EXPECTED)?).ok();
            let size = bytes.and_then(PageSize::new);
            layout.page_size = last(size.ok_or_else(|| words.wrong(EXPECTED))?, &words)?;
        }
        "max-order" => {
            let expected = format!("an order from 0 to the limit of {ORDER_LIMIT}");
            let valid = |order| Order::new(order as u32).filter(|_| order <= ORDER_LIMIT);
            layout.top_order = Some(last(words.number(&expected, valid)?, &words)?);
        }
        "cpus" => {
            let expected = format!("a number of CPUs from 1 to the limit of {}", CpuId::LIMIT);
            let valid = |cpus| (1..=CpuId::LIMIT).contains(&cpus).then_some(cpus);
            layout.cpus = last(words.number(&expected, valid)?, &words)?;
        }
        "reserves" => {
            let linux = last(words.one_of(&["linux", "none"])?, &words)? == "linux";
            (layout.linux_zones, layout.linux_reserves) = (linux, linux);
        }
        _ => {
            let region = last(region(keyword, &mut words)?, &words)?;
            if layout.regions.len() + layout.reusable.len() >= RANGE_LIMIT {
                return Err(format!(
                    "this `{keyword}` passes the limit of {RANGE_LIMIT} ranges"
                ));
            }
            if region.is_reusable() {
                layout.reusable.push(region);
            } else {
                layout.regions.push(region);
            }
        }
    }
    Ok(true)
}

/// `value`, if no word follows it.
fn last<T>(value: T, words: &Words<'_>) -> Result<T, Mistake> {
    words.end().map(|()| value)
}

fn region(keyword: &str, words: &mut Words<'_>) -> Result<Region, Mistake> {
    let bytes = words.range(keyword == "ram")?;
    match keyword {
        "reserve" => return Ok(Region::reserved(bytes)),
        "reusable" => return Ok(Region::reusable(bytes)),
        _ => {}
    }
    if words.peek().is_none() {
        return Ok(Region::usable(bytes));
    }
    words.one_of(&["node"])?;
    Ok(Region::usable_on(node(words)?, bytes))
}

pub(super) fn node(words: &mut Words<'_>) -> Result<NodeId, Mistake> {
    let limit = NodeId::LIMIT;
    let expected = format!("a node from 0 to {} (the limit is {limit})", limit - 1);
    words.number(&expected, NodeId::new)
}
