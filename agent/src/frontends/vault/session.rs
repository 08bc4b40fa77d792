//! The calls that clients make before they use the engine. Nothing in them is read, kept or audited,
//! and the token that a login gives opens nothing.

use jiff::Timestamp;
use keyfold_core::{ErrorCode, KmsError, RequestId};
use serde_json::{Value, json};

use super::fields::Fields;
use super::{Answer, envelope};

const TOKEN: &str = "keyfold-ignores-tokens";
/// Some clients log in again when this has passed, and none minds that it never runs out.
const TOKEN_SECONDS: u32 = 32 * 24 * 3600;
/// Clients choose their calls by it. This is the release that the endpoint is compared with.
const VERSION: &str = "2.0.1";

#[derive(Clone, Copy)]
pub enum Session {
    Login,
    LookUp,
    Revoke,
    Health,
    SealStatus,
    Init,
    Mount,
}

impl Session {
    pub fn of(method: &str, segments: &[&str]) -> Option<Self> {
        Some(match (method, segments) {
            ("GET" | "POST", ["auth", "token", "lookup-self"]) => Self::LookUp,
            ("POST", ["auth", "token", "renew-self"]) => Self::Login,
            ("POST", ["auth", "token", "revoke-self"]) => Self::Revoke,
            ("POST", ["auth", _, .., "login"] | ["auth", _, .., "login", _]) => Self::Login,
            ("GET", ["sys", "health"]) => Self::Health,
            ("GET", ["sys", "seal-status"]) => Self::SealStatus,
            ("GET", ["sys", "init" | "leader"]) => Self::Init,
            ("POST", ["sys", "mounts", _, ..]) => Self::Mount,
            _ => return None,
        })
    }
}

pub fn answer(asked: Session, fields: &Fields, id: RequestId) -> Result<Answer, KmsError> {
    let within = |field: &str, value: Value| {
        let mut body = envelope(id, "token");
        body[field] = value;
        Answer::Bare(body)
    };

    Ok(match asked {
        Session::Login => within("auth", login()),
        Session::LookUp => within("data", token_data()),
        Session::Revoke => Answer::NoContent,
        Session::Health => Answer::Bare(json!({
            "initialized": true,
            "sealed": false,
            "standby": false,
            "performance_standby": false,
            "replication_performance_mode": "disabled",
            "replication_dr_mode": "disabled",
            "server_time_utc": Timestamp::now().as_second(),
            "version": VERSION,
            "cluster_name": "keyfold",
        })),
        Session::SealStatus => Answer::Bare(json!({
            "type": "keyfold",
            "initialized": true,
            "sealed": false,
            "t": 0,
            "n": 0,
            "progress": 0,
            "version": VERSION,
            "cluster_name": "keyfold",
        })),
        Session::Init => Answer::Bare(json!({"initialized": true, "ha_enabled": false})),
        // The engine is on every mount already.
        Session::Mount if fields.peek("type").is_some_and(|kind| kind == "transit") => {
            Answer::NoContent
        }
        Session::Mount => {
            return Err(ErrorCode::UnsupportedOperation
                .because("Keyfold serves only Vault's transit engine"));
        }
    })
}

fn login() -> Value {
    json!({
        "client_token": TOKEN,
        "accessor": TOKEN,
        "policies": ["default"],
        "token_policies": ["default"],
        "metadata": {},
        "lease_duration": TOKEN_SECONDS,
        "renewable": true,
        "entity_id": "",
        "token_type": "service",
        "orphan": true,
    })
}

fn token_data() -> Value {
    json!({
        "id": TOKEN,
        "accessor": TOKEN,
        "display_name": "keyfold",
        "policies": ["default"],
        "meta": null,
        "creation_ttl": TOKEN_SECONDS,
        "ttl": TOKEN_SECONDS,
        "explicit_max_ttl": 0,
        "num_uses": 0,
        "renewable": true,
        "orphan": true,
        "type": "service",
    })
}
