//! What a completed attempt's effects do, and how a send is received and answered.

use std::collections::BTreeMap;

use super::{Context, Machine, Outcome, Refusal};
use crate::agenda::{Callback, Deed, Item, MAX_TIMERS, Mail, Sender, Slot, Text, Way};
use crate::envelope::{Envelope, TEXT};
use crate::id::Kind;
use crate::log::{ErrorCode, Failure};
use crate::orders::{Order, is_among};
use crate::planted::{self, Bug};
use crate::records::{Message, Status};
use crate::storage::StorageError;
use crate::units::Seq;

type Result<T, E = StorageError> = std::result::Result<T, E>;

impl Machine {
    /// Why these effects cannot all be carried out, if they cannot.
    pub(super) fn objection(&self, orders: &[Order], cx: Context<'_>) -> Result<Option<Failure>> {
        let is_job = self.head().id.kind() == Kind::Job;
        let (mut count, mut exists) = (self.ledger.summary().timers, BTreeMap::new());
        for (number, order) in (1..).zip(orders) {
            let mut cause = order.check(cx.now).err();
            if let Order::Timer(name, _) | Order::CancelTimer(name) = order {
                let sets = matches!(order, Order::Timer(..));
                let existed = match exists.insert(name, sets) {
                    Some(existed) => existed,
                    None => self.timer(name, cx)?.is_some(),
                };
                count = (count + u64::from(sets)).saturating_sub(existed.into());
                if sets && count > MAX_TIMERS {
                    cause = Some(format!("a session can have at most {MAX_TIMERS} timers"));
                }
            }
            if is_job
                && matches!(
                    order,
                    Order::Timer(..)
                        | Order::Send(
                            _,
                            Mail {
                                wants_reply: true,
                                ..
                            }
                        )
                )
            {
                cause = Some(
                    "a job holds one message, so it can have no timer and get no reply".to_owned(),
                );
            }
            if let Some(cause) = cause {
                return Ok(Some(Failure::new(
                    ErrorCode::Handler,
                    format!("effect {number}: {cause}"),
                )));
            }
        }
        Ok(None)
    }

    /// Carries out effects to which there is no [`objection`](Self::objection).
    pub(super) fn carry_out(
        &mut self,
        orders: Vec<Order>,
        by: &Message,
        cx: Context<'_>,
    ) -> Result<()> {
        for order in orders {
            let outcome = match order {
                Order::Send(to, mail) => self.send(&to, mail, by, cx).map_err(Refusal::from),
                Order::Timer(name, plan) => self.set_timer(name, plan, None, cx).map(drop),
                Order::CancelTimer(name) => self.cancel_timer(name, None, cx).map(drop),
            };
            if let Err(Refusal::Storage(error)) = outcome {
                return Err(error);
            }
        }
        Ok(())
    }

    fn send(&mut self, to: &str, mut mail: Mail, by: &Message, cx: Context<'_>) -> Result<()> {
        let (handler, max_hops) = (&self.head().handler, cx.policy.max_hops);
        mail.hops = by
            .ties()
            .sender
            .as_ref()
            .map_or(0, |sender| sender.hops)
            .saturating_add(1);
        mail.text
            .envelope
            .traceparent
            .clone_from(&by.envelope.traceparent);
        let error = if !is_among(&cx.policy.may_send_to, to) {
            format!(
                "The handler {handler} may not send to {to:?}. Add a pattern to its may_send_to."
            )
        } else if mail.hops > max_hops {
            format!(
                "It would make a chain of more than {max_hops} sends, which is the handler's max_hops."
            )
        } else {
            return self.post(Way::to(to), by.seq, mail, cx);
        };
        let (deed, edit) = self.give_up(Way::to(to), by.seq, None, error, cx)?;
        self.minute(deed, vec![edit], None, None, cx)
    }

    /// Sends the outcome back, if its message's sender has asked for that.
    pub(super) fn reply(
        &mut self,
        Outcome { message, result }: &Outcome,
        cx: Context<'_>,
    ) -> Result<()> {
        let Some(sender) = message
            .ties()
            .sender
            .as_ref()
            .filter(|sender| sender.wants_reply)
        else {
            return Ok(());
        };
        let failure = message
            .failure
            .as_ref()
            .filter(|_| message.status == Status::Failed);
        let body = result
            .clone()
            .or(failure.map(|failure| failure.text.clone().into()));
        let attributes = [
            ("reply_to", sender.seq.to_string()),
            ("status", message.status.as_str().to_owned()),
        ];
        let envelope = Envelope {
            content_type: message
                .result
                .as_ref()
                .map_or(TEXT, |(_, kind)| kind)
                .to_owned(),
            attributes: attributes
                .map(|(name, value)| (name.to_owned(), value))
                .into(),
            traceparent: message.envelope.traceparent.clone(),
            retry_of: None,
        };
        let text = Text {
            envelope,
            body: body.unwrap_or_default(),
        };
        let mail = Mail {
            text,
            hops: sender.hops,
            ..Mail::default()
        };
        self.post(Way::Id(sender.id.clone()), message.seq, mail, cx)
    }

    /// Whether this send has come before. Each queue sends one at a time, so only the last is kept.
    pub(super) fn has_received(&self, sender: &Sender, cx: Context<'_>) -> Result<bool> {
        let mark = self
            .ledger
            .item(&Slot::Mark(sender.id.uuid(), sender.by_name), cx.records)?;
        Ok(
            matches!(mark, Some(Item::Mark(last)) if last >= sender.postmark)
                && !planted::is_on(Bug::ForgetSender),
        )
    }

    /// Notes the sender and the callback of the message that has just been accepted.
    pub(super) fn tie(
        &mut self,
        seq: Seq,
        sender: Option<Sender>,
        callback: Option<String>,
        cx: Context<'_>,
    ) -> Result<()> {
        let callback = callback.or_else(|| cx.policy.callback.clone());
        if sender.is_none() && callback.is_none() {
            return Ok(());
        }
        let mark = |sender: &Sender| {
            (
                Slot::Mark(sender.id.uuid(), sender.by_name),
                Some(Item::Mark(sender.postmark)),
            )
        };
        let edits = sender.iter().map(mark).collect();
        let mut message = self.ledger.message(seq, cx.records)?;
        let ties = message.ties_mut();
        (ties.sender, ties.callback) = (sender, callback.map(Callback::pending));
        self.minute(Deed::Tied, edits, Some(message), None, cx)
    }
}
