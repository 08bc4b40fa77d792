//! `Limit` and `Marker`. A marker names the last item of its page, so a change in between skips
//! nothing else.

use keyfold_core::{ErrorCode, KmsError};
use keyfold_proto::json::{from_base64, to_base64};
use serde_json::{Value, json};

use super::invalid;

/// A marker is the base64 of this prefix and the sort key of the last item shown.
const MARK: &str = "after ";
/// Every list takes a `Limit` up to this, though some have smaller pages.
const MAX_LIMIT: i64 = 1000;

/// The part of a list that a request asks for.
#[derive(Default)]
pub struct Page {
    pub limit: usize,
    /// The page starts after the item with this sort key. Empty for the first page.
    pub after: String,
}

impl Page {
    /// Checks `Limit` and `Marker`. The last argument is the default size of a page and the largest.
    pub fn new(
        limit: Option<i64>,
        marker: Option<&str>,
        (default, most): (i64, i64),
    ) -> Result<Self, KmsError> {
        let limit = limit.unwrap_or(default);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(invalid(format!("Limit must be 1 to {MAX_LIMIT}")));
        }

        let unknown =
            || ErrorCode::InvalidMarker.because("Marker is not the NextMarker of an earlier page");
        let after = match marker {
            Some(marker) => decode_marker(marker).ok_or_else(unknown)?,
            None => String::new(),
        };

        Ok(Self {
            limit: limit.min(most) as usize,
            after,
        })
    }

    /// The answer that has this page of `items` under `field`. Each item comes with the text that
    /// it sorts by.
    pub fn of(&self, field: &str, items: impl IntoIterator<Item = (String, Value)>) -> Value {
        let mut items: Vec<_> = items
            .into_iter()
            .filter(|(sort_key, _)| *sort_key > self.after)
            .collect();
        items.sort_by(|(left, _), (right, _)| left.cmp(right));

        let has_more = items.len() > self.limit;
        let continues_after = has_more.then(|| items[self.limit - 1].0.clone());

        let shown = items.into_iter().take(self.limit).map(|(_, item)| item);
        answer(field, shown.collect(), continues_after)
    }
}

fn decode_marker(marker: &str) -> Option<String> {
    let text = String::from_utf8(from_base64(marker).ok()?).ok()?;
    text.strip_prefix(MARK).map(str::to_owned)
}

/// The answer for one page. `continues_after` is the sort key of its last item, if more follow.
pub fn answer(field: &str, items: Value, continues_after: Option<String>) -> Value {
    let marker = continues_after.map(|last| to_base64(format!("{MARK}{last}").as_bytes()));
    json!({field: items, "Truncated": marker.is_some(), "NextMarker": marker})
}
