//! The three kinds of message.

use std::io;

use serde_json::{Map, Value};

use super::malformed;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request { method: String, params: Vec<Value>, id: Value },
    Notification { method: String, params: Vec<Value> },
    Reply { result: Result<Value, Value>, id: Value },
}

impl Message {
    /// An inactivity probe. Its reply has the id `"echo"`.
    pub fn probe() -> Self {
        Self::Request { method: "echo".into(), params: Vec::new(), id: "echo".into() }
    }

    pub fn decode(text: &[u8]) -> io::Result<Self> {
        let mut object: Map<String, Value> = serde_json::from_slice(text).map_err(malformed)?;
        let members = ["method", "params", "result", "error", "id"];
        let members = members.map(|name| object.remove(name).filter(|value| !value.is_null()));
        if let Some(name) = object.keys().next() {
            return Err(malformed(format!("message has unexpected member \"{name}\"")));
        }
        Ok(match members {
            [Some(Value::String(method)), Some(Value::Array(params)), None, None, id] => match id {
                Some(id) => Self::Request { method, params, id },
                None => Self::Notification { method, params },
            },
            [None, None, Some(result), None, Some(id)] => Self::Reply { result: Ok(result), id },
            [None, None, None, Some(error), Some(id)] => Self::Reply { result: Err(error), id },
            _ => return Err(malformed("message is no JSON-RPC request, notification or reply")),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let null = &Value::Null;
        let call = |method, params, id| serde_json::to_vec(&Wire::Call { id, method, params });
        match self {
            Self::Request { method, params, id } => call(method, params, id),
            Self::Notification { method, params } => call(method, params, null),
            Self::Reply { result, id } => serde_json::to_vec(&Wire::Reply {
                id,
                result: result.as_ref().unwrap_or(null),
                error: result.as_ref().err().unwrap_or(null),
            }),
        }
        .expect("JSON values always serialise")
    }
}

#[derive(serde::Serialize)]
#[serde(untagged)]
enum Wire<'a> {
    Call { id: &'a Value, method: &'a String, params: &'a Vec<Value> },
    Reply { id: &'a Value, result: &'a Value, error: &'a Value },
}
