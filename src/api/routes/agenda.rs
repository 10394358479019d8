//! Timers, sends and callbacks.

use super::common::{CREATING, FINDING, KEY, READING_BODY, REPLAYED, STALE};
use crate::api::objects::MessageObject as Message;
use crate::api::route::Route;
use crate::api::timers::TimerObject as Timer;
use crate::api::{deliveries, timers};
use crate::error::Code::*;
use crate::web::scope::Right;

fn calling_back(route: Route) -> Route {
    route
        .headers(&[KEY])
        .gives::<Message<'_>>(202, "Its callback is pending.")
        .errors(&[Conflict, NotFinished, IdempotencyKeyReused])
}

pub fn all() -> Vec<Route> {
    let routes = [
        Route::new(
            "PUT /sessions/{session}/timers/{timer}",
            timers::set,
            "setTimer",
            "Set a timer, or replace it",
        )
        .needs(Right::Manage)
        .gives_headers(&[REPLAYED])
        .query::<timers::SetQuery>()
        .takes::<timers::TimerBody>(true)
        .headers(&[KEY])
        .gives::<Timer<'_>>(201, "It is set.")
        .gives::<Timer<'_>>(200, "It has replaced one.")
        .errors(&[READING_BODY, CREATING, &[Conflict]].concat()),
        Route::new(
            "GET /sessions/{session}/timers",
            timers::list,
            "listTimers",
            "List a session's timers, by name",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .gives::<timers::TimerList<'_>>(200, "All of them."),
        Route::new(
            "GET /sessions/{session}/timers/{timer}",
            timers::get,
            "getTimer",
            "Show a timer",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .gives::<Timer<'_>>(200, "The timer."),
        Route::new(
            "DELETE /sessions/{session}/timers/{timer}",
            timers::delete,
            "deleteTimer",
            "Delete a timer",
        )
        .needs(Right::Manage)
        .gives_headers(&[REPLAYED])
        .headers(&[KEY])
        .gives_nothing("It will not fire.")
        .errors(&[IdempotencyKeyReused]),
        Route::new(
            "GET /sessions/{session}/deliveries",
            deliveries::list,
            "listDeliveries",
            "List a session's pending and dead sends and callbacks",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .gives::<deliveries::DeliveryList>(200, "Both lists."),
        Route::new(
            "GET /jobs/{job}/deliveries",
            deliveries::list,
            "listJobDeliveries",
            "The same for a job",
        )
        .needs(Right::Read)
        .gives_headers(&[STALE])
        .gives::<deliveries::DeliveryList>(200, "Both lists."),
        calling_back(
            Route::new(
                "POST /sessions/{session}/messages/{seq}/callback",
                deliveries::call_back,
                "resendCallback",
                "Send a message's callback again",
            )
            .needs(Right::Manage)
            .gives_headers(&[REPLAYED]),
        ),
        calling_back(
            Route::new(
                "POST /jobs/{job}/callback",
                deliveries::call_back,
                "resendJobCallback",
                "Send a job's callback again",
            )
            .needs(Right::Manage)
            .gives_headers(&[REPLAYED]),
        ),
    ];
    Vec::from(routes.map(|route| route.errors(&[FINDING, &[UpgradePending]].concat())))
}
